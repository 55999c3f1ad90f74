def causes(a, b):
    return "x"
