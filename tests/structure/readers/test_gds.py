import numpy as np
import pytest
import shapely

import fastrwa as fr
from fastrwa.errors import FileFormatError, InputError

gdstk = pytest.importorskip("gdstk")


@pytest.fixture
def layout(tmp_path):
    """Drawn in nm: a frame, placed through a reference, and two bars that overlap."""
    library = gdstk.Library(unit=1e-9, precision=1e-12)
    frame = library.new_cell("frame")
    frame.add(
        *gdstk.boolean(gdstk.rectangle((0, 0), (400, 400)), gdstk.rectangle((100, 100), (300, 200)), "not", layer=1)
    )
    top = library.new_cell("top")
    top.add(gdstk.Reference(frame, (-200, -200)), gdstk.rectangle((0, 0), (300, 100), layer=2))
    top.add(gdstk.FlexPath([(50, 0), (50, 300)], 100, layer=2, simple_path=True))
    library.write_gds(tmp_path / "cell.gds")
    return tmp_path / "cell.gds"


def test_layers_come_in_micrometres_with_their_holes(layout):
    (frame,) = fr.Polygon.from_gds(layout, layer=1, eps=4)
    assert shapely.Polygon(frame.vertices, frame.holes).area == pytest.approx(0.14)
    assert np.min(frame.vertices) == pytest.approx(-0.2)
    (corner,) = fr.Polygon.from_gds(layout, layer=2, eps=4)
    assert shapely.Polygon(corner.vertices).area == pytest.approx(0.05)


def test_what_the_file_holds_is_listed(layout):
    with pytest.raises(InputError, match=r"\(1, 0\), \(2, 0\)"):
        fr.Polygon.from_gds(layout, layer=7, eps=4)
    with pytest.raises(InputError, match="'frame', 'top'"):
        fr.Polygon.from_gds(layout, layer=1, cell="other", eps=4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kept", [slice(0, 150), slice(5, None)])
def test_damaged_file_is_refused(layout, kept):
    layout.write_bytes(layout.read_bytes()[kept])
    with pytest.raises(FileFormatError):
        fr.Polygon.from_gds(layout, layer=1, eps=4)


def test_a_cell_that_is_placed_but_missing_is_refused(layout):
    library = gdstk.read_gds(layout)
    library["frame"].add(gdstk.Reference("pillar"))
    library.write_gds(layout)
    with pytest.raises(FileFormatError, match="'pillar'.*lacks"):
        fr.Polygon.from_gds(layout, layer=1, eps=4)
