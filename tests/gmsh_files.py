"""Write small Gmsh files in each format."""

import struct
from itertools import combinations

import firedrake as fd
import numpy as np

SIMPLEX_TYPES = {2: 1, 3: 2, 4: 4}  # By number of vertices.


def box(dimension):
    """Points, and groups of (dimension, tag, name, Gmsh's type, elements). Tags repeat across
    dimensions, one side is left untagged, and one group of facets lies inside.
    """
    mesh = (
        fd.UnitSquareMesh(4, 4, comm=fd.COMM_SELF)
        if dimension == 2
        else fd.UnitCubeMesh(2, 2, 2, comm=fd.COMM_SELF)
    )
    points, cells = mesh.coordinates.dat.data_ro.copy(), mesh.coordinates.cell_node_map().values
    facets = np.unique(
        [sorted(facet) for cell in cells for facet in combinations(cell, dimension)], axis=0
    )
    is_left = points[cells, 0].mean(axis=1) < 0.5
    planes = {"lid": (-1, 1), "in let": (0, 0), "interface": (0, 0.5)}
    groups = [
        (
            dimension - 1,
            tag,
            name,
            SIMPLEX_TYPES[dimension],
            facets[(points[facets, axis] == at).all(axis=1)],
        )
        for tag, (name, (axis, at)) in enumerate(planes.items(), start=1)
    ]
    for tag, (name, chosen) in enumerate({"west": is_left, "east": ~is_left}.items(), start=1):
        groups.append((dimension, tag, name, SIMPLEX_TYPES[dimension + 1], cells[chosen]))
    return np.pad(points, [(0, 0), (0, 3 - dimension)]), groups


def gmsh_file(points, groups, version="2.2", binary=False):
    def record(kinds, *values):
        return (
            struct.pack("<" + kinds, *values)
            if binary
            else (" ".join(map(str, values)) + "\n").encode()
        )

    def section(name, *parts):
        return f"${name}\n".encode() + b"".join(parts) + b"\n" * binary + f"$End{name}\n".encode()

    names = "".join(f'{dimension} {tag} "{name}"\n' for dimension, tag, name, _, _ in groups)
    content = section(
        "MeshFormat", f"{version} {int(binary)} 8\n".encode(), record("i", 1) * binary
    )
    content += f"$PhysicalNames\n{len(groups)}\n{names}$EndPhysicalNames\n".encode()
    count, numbers = sum(len(group[4]) for group in groups), iter(range(1, 10**6))
    if version == "2.2":
        content += section(
            "Nodes",
            b"%d\n" % len(points),
            *(record("iddd", i + 1, *p) for i, p in enumerate(points)),
        )
        rows = [
            record(
                "i" * (6 + len(e)),
                *((kind, 1, 2, next(numbers)) if binary else (next(numbers), kind, 2)),
                tag,
                tag,
                *e + 1,
            )
            for _, tag, _, kind, elements in groups
            for e in elements
        ]
        return content + section("Elements", b"%d\n" % count, *rows)
    entities = [record("iddddddQiQ", tag, 0, 0, 0, 1, 1, 1, 1, tag, 0) for _, tag, *_ in groups]
    content += section(
        "Entities", record("QQQQ", *(sum(g[0] == d for g in groups) for d in range(4))), *entities
    )
    n = len(points)
    nodes = [record("Q", i + 1) for i in range(n)] + [record("ddd", *p) for p in points]
    content += section(
        "Nodes", record("QQQQ", 1, n, 1, n), record("iiiQ", groups[-1][0], 1, 0, n), *nodes
    )
    rows = [record("QQQQ", len(groups), count, 1, count)]
    for dimension, tag, _, kind, elements in groups:
        rows.append(record("iiiQ", dimension, tag, kind, len(elements)))
        rows += [record("Q" * (1 + len(e)), next(numbers), *e + 1) for e in elements]
    return content + section("Elements", *rows)


def second_order(dimension, deform):
    """`box` with a node on each edge, and its points deformed."""
    points, groups = box(dimension)
    # Gmsh's order of the edges, and its type of element, by the number of vertices.
    edges = [(0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1)]
    kinds, numbers, raised = {2: (1, 8), 3: (3, 9), 4: (6, 11)}, {}, []
    for group_dimension, tag, name, _, elements in groups:
        count, kind = kinds[elements.shape[1]]
        middles = [
            [numbers.setdefault(frozenset(row[list(edge)]), len(numbers)) for edge in edges[:count]]
            for row in elements
        ]
        nodes = np.hstack([elements, len(points) + np.array(middles)])
        raised.append((group_dimension, tag, name, kind, nodes))
    middles = [points[list(ends)].mean(axis=0) for ends in numbers]
    return deform(np.vstack([points, middles])), raised
