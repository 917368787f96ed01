"""Metal particles on a substrate by finite elements, for light whose E lies in the x-z plane. Needs ngsolve.

The pattern must be even in y, and at normal incidence in x too. Only the specular order may propagate.
"""

import numpy as np

import fastrwa as fr

# The ports lie this many periods from the layer, where the other orders have died out.
_CLEARANCE = 1.1


def _prism(shape, centre, height):
    from netgen import occ

    x, y = centre
    if isinstance(shape, fr.Rectangle):
        a, b = np.divide(shape.size, 2)
        return occ.Box((x - a, y - b, 0), (x + a, y + b, height))
    if isinstance(shape, fr.Circle):
        return occ.Cylinder((x, y, 0), occ.Z, r=shape.radius, h=height)
    return occ.WorkPlane().MoveTo(x, y).Ellipse(*shape.radii).Face().Extrude(height)


def _mesh(stack, is_oblique, order, levels):
    """A quarter of a rectangular cell, or a half at oblique incidence. z points up, and the layer starts at 0."""
    import ngsolve
    from netgen import occ

    (layer,), (period, _), (skew, rise) = stack.layers, stack.lattice.a1, stack.lattice.a2
    centres = [(0, 0), (period / 2, rise)] if skew else [(0, 0)]
    left, right, back = -period / 2 * is_oblique, period / 2, rise if skew else rise / 2
    low, high = -_CLEARANCE * period, layer.thickness + _CLEARANCE * period
    air, glass = occ.Box((left, 0, 0), (right, back, high)), occ.Box((left, 0, low), (right, back, 0))
    prisms = [_prism(layer.shapes[0], centre, layer.thickness) for centre in centres]
    metals = [prism * air for prism in prisms]
    for prism, metal in zip(prisms, metals, strict=True):
        air, metal.name, metal.maxh = air - prism, "metal", 0.04
    air.name, glass.name = "air", "glass"
    whole = occ.Glue([*metals, air, glass])

    def is_at(value, *places):
        return any(abs(value - place) < 1e-7 for place in places)

    for face in whole.faces:
        x, _, z = face.center
        face.name = "side" if is_at(x, left, right) else "top" if is_at(z, high) else "bottom" if is_at(z, low) else "-"
    for edge in whole.edges:
        x, y, z = edge.center
        if -1e-7 < z < layer.thickness + 1e-7 and not is_at(x, left, right) and not is_at(y, 0, back):
            is_seam = not is_at(z, 0, layer.thickness) and not isinstance(layer.shapes[0], fr.Rectangle)
            edge.maxh, edge.hpref = 0.03, int(not is_seam)
    if is_oblique:
        sides = [whole.faces[occ.X < left + 1e-7], whole.faces[occ.X > right - 1e-7]]
        sides[0].Identify(sides[1], "x", occ.IdentificationType.PERIODIC, occ.gp_Trsf.Translation((period, 0, 0)))
    mesh = ngsolve.Mesh(occ.OCCGeometry(whole).GenerateMesh(maxh=0.16, grading=0.6))
    mesh.RefineHP(levels, 0.2)
    mesh.Curve(order)
    return mesh, (right - left) * back


def efficiencies(stack, wavelength, theta_deg=0.0, order=3, levels=2):
    """R and T in p, for one layer with one shape under air. order, levels: of the elements, and of their refinement."""
    import ngsolve as ng

    k0, sine = 2 * np.pi / wavelength, np.sin(np.radians(theta_deg))
    mesh, area = _mesh(stack, theta_deg != 0, order, levels)
    metal, glass = complex(stack.layers[0].shapes[0].material.eps_at(np.array(k0))), stack.substrate.real
    space = ng.HCurl(mesh, order=order, complex=True, dirichlet="" if theta_deg else "side")
    if theta_deg:
        space = ng.Periodic(space, phase=[np.exp(1j * k0 * sine * stack.lattice.a1[0])])
    (u, v), eps = space.TnT(), mesh.MaterialCF({"metal": metal, "glass": glass}, default=1)
    admittances = {"top": 1 / np.sqrt(1 - sine**2), "bottom": glass / np.sqrt(glass - sine**2)}
    form = ng.BilinearForm(space, symmetric=not theta_deg, condense=True)
    form += (ng.curl(u) * ng.curl(v) - k0**2 * eps * u * v) * ng.dx
    for port, admittance in admittances.items():
        form += -1j * k0 * admittance * u.Trace() * v.Trace() * ng.ds(port)
    wave, field = ng.exp(1j * k0 * sine * ng.x), ng.GridFunction(space)
    source = ng.LinearForm(-2j * k0 * admittances["top"] * wave * v.Trace()[0] * ng.ds("top")).Assemble()
    inverse = form.Assemble().mat.Inverse(space.FreeDofs(True), inverse="umfpack" if theta_deg else "sparsecholesky")
    field.vec.data = inverse * source.vec
    top, bottom = (
        ng.Integrate(field[0] / wave, mesh, definedon=mesh.Boundaries(port), order=2 * order) / area
        for port in admittances
    )
    return abs(top - 1) ** 2, abs(bottom) ** 2 * admittances["bottom"] / admittances["top"]
