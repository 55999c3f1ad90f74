"""Centres, angles and rigs as spreadsheets and editors save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinocal import Centres, InputError
from sinocal.io.tables.angles import nominal_angles
from sinocal.io.tables.centres_file import centres_text, read_centres
from sinocal.io.tables.rig_file import read_rig, rig_text
from sinocal.model import Rig

CENTRES = "view,column,group\n0,1234.5,0\n0,20.125,1\n1,30.75,1\n"
RIG = 'geometry = "fan"\nunit = "µm"\npixel_size = 0.5\ndistance = 10.0\n'
RIG += "[[bar]]\noffsets = [-1.2, 0.4, 1]\n[[bar]]\noffsets = [0, 2]\n"
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]
TEXT = st.text('0123456789.,;-+eE \t\n"#=[]:', max_size=60)


def saved(folder, content, encoding="utf-8"):
    (folder / "file").write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return folder / "file"


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "text",
    [
        CENTRES.replace("\n", "\r\n"),
        CENTRES.replace(",", ";").replace(".", ","),
        CENTRES.replace(",", "\t"),
        CENTRES.replace(",", "   "),
        CENTRES.upper(),
        CENTRES.replace("group\n", "group\n-,px,-\n"),
        "Scan 7 in µm, by view\n# a view, column by column\n\n" + CENTRES.replace("\n", "\n,,\n"),
        "# " + CENTRES.replace(",", " "),
        'note,Group,Column (px),View\n"a, b",0,"1,234.5",0\n"two\nlines",1,20.125,0.0\n,1,3.075e1,1\n',
        "sep=;\nview;column;group\n0;1.234,5;0\n0;20,125;1\n1;30,75;1\n",
        "view,column,group\n0,1234.5,left\n0,20.125,right\n1,30.75,right\n1,,\n",
    ],
)
def test_centres(text, encoding, tmp_path):
    centres = read_centres(saved(tmp_path, text, encoding))
    assert (centres.view.tolist(), centres.column.tolist(), centres.group.tolist()) == (
        [0, 0, 1],
        [1234.5, 20.125, 30.75],
        [0, 1, 1],
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("view,column\n0,12,5\n", "line 2 has 3 cells"),
        ("view;column\n0;12,5\n1;12.5\n", "mixes"),
        ("view,column\n0.5,12\n", "line 2: 'view' must be a whole number"),
        ("view,column\n99999999999,12\n", "'view' must be"),
        ("view,column\n0,twelve\n", "line 2, column 'column'"),
        ("frame,x\n0,12\n", "no header"),
        ("view,column\n", "no centres"),
    ],
)
def test_unclear_centres_are_refused(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_centres(saved(tmp_path, text))


def test_centres_keep_their_count_of_views(tmp_path):
    written = Centres(9, np.array([3, 1]), np.array([5.5, 7.25]), marker=np.array([-1, 4]))
    again = read_centres(saved(tmp_path, centres_text(written)))
    assert (again.views, again.view.tolist(), again.column.tolist(), again.marker.tolist()) == (
        9,
        [1, 3],
        [7.25, 5.5],
        [4, -1],
    )


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "text",
    [
        " -60.50\r\n   0.00\r\n  45.25\r\n\r\n",
        "-60,5\n0\n45,25\n",
        "Stage angles, scan 7\nAngle (°)\n-60,5\n0\n45,25\n",
        "-60.5°\n0°\n45.25°\n",
        "-60.5, 0, 45.25\n",
        "1 -60.5\n2 0\n3 45.25\n",
        "view;Angle_deg;shift_px\n2;45,25;1\n0;-60,5;2\n1;0;3\n",
        "theta_rad\n-1.0559241974565694\n0\n0.7897614865274342\n",
    ],
)
def test_angles(text, encoding, tmp_path):
    assert nominal_angles(saved(tmp_path, text, encoding), 3) == pytest.approx([-60.5, 0, 45.25])


def test_a_range_includes_both_ends():
    assert nominal_angles("-60:60", 5).tolist() == [-60, -30, 0, 30, 60]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,10\n1,20\n2,30\n3,40\n", "Add a header"),
        ("5 10\n7 20\n", "several numbers"),
        ("view\n0\n1\n2\n3\n", "only counts"),
        ("view,angle\n0,\n1,10\n2,20\n3,30\n", "no angle for view 0"),
        ("0\n10\nx\n30\n", "line 3"),
    ],
)
def test_unclear_angles_are_refused(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        nominal_angles(saved(tmp_path, text), 4)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "text",
    [RIG.replace("\n", "\r\n"), RIG.replace('"fan"', "“Fan”").replace("dist", "Dist"), RIG.replace("0.5", "0,5")],
)
def test_rigs(text, encoding, tmp_path):
    assert read_rig(saved(tmp_path, text, encoding)) == Rig("fan", "bars", "µm", 0.5, 10, ((-1.2, 0.4, 1), (0, 2)))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("distance", "distanse", "Did you mean 'distance'"),
        ("offsets = [0", "offset = [0", "bar 2.*Did you mean 'offsets'"),
        ("10.0", "-1", "above 0"),
        ("10.0", "nan", "must be a number"),
        ("pixel_size = 0.5\n", "", "no pixel_size"),
        ("[-1.2, 0.4, 1]", "[-1,2, 0,4, 3,5]", "decimal"),
        ("geometry", "format = 2\ngeometry", "newer sinocal"),
    ],
)
def test_bad_rigs_are_refused(old, new, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_rig(saved(tmp_path, RIG.replace(old, new)))


@pytest.mark.parametrize(
    "rig",
    [Rig("parallel", "cross", "mm", 0.02), Rig("fan", "bars", "cm", 0.01, 9.5, ((0.0, 1.0), (1.0, 2.0, 4.0)), -2.0)],
)
def test_a_written_rig_reads_back(rig, tmp_path):
    assert read_rig(saved(tmp_path, rig_text(rig))) == rig


@given(
    st.one_of(
        st.binary(max_size=200),
        *(TEXT.map(lambda tail, head=head: head + tail) for head in ("", CENTRES, RIG, "view;angle\n")),
    )
)
def test_arbitrary_bytes_are_read_or_refused(tmp_path_factory, content):
    path = saved(tmp_path_factory.getbasetemp(), content)
    for read in (read_centres, read_rig, lambda path: nominal_angles(path, 3)):
        try:
            assert read(path) is not None
        except InputError as error:
            assert str(path) in str(error)


@given(
    st.lists(st.floats(-1e4, 1e4).map(lambda value: round(value, 4)), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ".")]),
)
def test_any_numbers_survive_any_dialect(tmp_path_factory, columns, dialect):
    separator, mark = dialect
    rows = [f"{view}{separator}" + repr(column).replace(".", mark) for view, column in enumerate(columns)]
    assert (
        read_centres(
            saved(tmp_path_factory.getbasetemp(), "\n".join([f"view{separator}column", *rows]))
        ).column.tolist()
        == columns
    )
