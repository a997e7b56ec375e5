"""Write a pipe as a STEP file, and a case that swirls its flow. Then: nsctrl run duct.toml"""

from pathlib import Path

from netgen import occ

CASE = """\
[mesh]
geometry = "duct.step"
size = 0.5

[mesh.names]
inlet = "x < 1e-6"
outlet = "x > 2 - 1e-6"

[definitions]
profile = "1 - (y^2 + z^2)/0.5^2"

[flow]
viscosity = 0.05

[boundary.inlet]
velocity = ["profile", 0, 0]

[boundary.outlet]
outflow = true

[objective]
target = ["profile", "-2*z*profile", "2*y*profile"]
region = "x > 1"
alpha = 1e-3

[control]
lower = -3
upper = 3
region = "0.5 < x < 1.5"

[adapt]
max_dofs = 60_000
"""


def main(folder="."):
    occ.Cylinder((0, 0, 0), occ.X, r=0.5, h=2).WriteStep(str(Path(folder) / "duct.step"))
    (Path(folder) / "duct.toml").write_text(CASE)


if __name__ == "__main__":
    main()
