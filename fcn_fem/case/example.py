"""The text of the case that `fcn-fem init` writes."""

TEMPLATE = """\
# A case for fcn-fem. It solves
#   capacity D^alpha u - div(diffusivity grad u) + velocity . grad u = kappa u + reaction + source
# "fcn-fem check" describes this file, and "fcn-fem run" solves it. Use any consistent units.

[mesh]
{mesh}
# refine = 1             # halve every edge this many times

[parameters]             # names for use in expressions
D = {diffusivity}

[model]
alpha = 0.6              # 0 < alpha <= 1; 1 is ordinary diffusion
{materials}
initial = {initial}
# source = "exp(-t)"     # any value may be an expression in x, y, z and t
# reaction = "-u^2"      # and this one in u as well

# Each part takes {{ value = ... }}, {{ inflow = ... }} or {{ transfer = ..., ambient = ... }}.
# Parts that are not listed are insulated, and "*" names them all.
[boundary]
{boundaries}

[time]
end = 1                  # the steps are adaptive; or give steps = 200, with gamma = 4

[observe]                # the columns of series.csv, after t
mass = {{ total = true }}
released = "1 - mass/mass_0"
{observables}

# The mesh and the steps are refined until these hold at the output times and the end. Each is a
# relative error, or [relative, absolute], and "*" names all other observables.
[accuracy]
released = [1e-2, 1e-6]

[output]
folder = "results"       # relative to this file
times = [0.01, 0.1, 1]   # the fields are saved at exactly these times
"""

BOX = {
    "mesh": (
        "cells = [48, 24]         # a box, with sides xmin, xmax, ymin and ymax\n"
        'size = [2, 1]            # or, in place of both keys, file = "part.msh"'
    ),
    "diffusivity": "0.1",
    "materials": 'diffusivity = "D"        # or by region, as in { core = "D", coating = "D/20" }',
    "initial": '"exp(-8*((x - 0.8)^2 + (y - 0.5)^2))"',
    "boundaries": "xmin = { value = 0 }\nymax = { transfer = 0.5, ambient = 0 }",
    "observables": 'centre = { probe = [0.8, 0.5] }\noutflow = { flux = "ymax" }',
}
