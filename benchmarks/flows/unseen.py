def flows():
    return []
