"""3D Slicer's segmentations and colour tables, ShapeWorks' particles, and their like."""

import numpy as np
import pytest
from phantoms import phantom

from atlasmith import InputError, Study, align_segmentations, mean_shape, read_segmentation
from atlasmith.cohort.finding import find_cohort
from atlasmith.io.formats.dispatch import inspect
from atlasmith.io.points import read_points
from atlasmith.io.regions import Region, read_regions, write_regions

SCAN, TRUTH = phantom(2, 32)
REGIONS = [
    Region(1, "cortex", "#ff0000"),
    Region(2, "white matter", "#ffffff"),
    Region(3, "Seitenventrikel ä", "#0000ff"),
    Region(4, "nucleus", "#00ff00"),
]


def write_segments(path, layers, segments):
    """As Slicer's documentation lays the file out. Each segment is a dictionary of its fields."""
    stack, many = np.stack(layers).astype("u1"), len(layers) > 1
    edges = " ".join(f"({','.join(map(str, edge))})" for edge in TRUTH.affine[:3, :3].T)
    lines = [
        "NRRD0004\ntype: unsigned char\nspace: right-anterior-superior\nencoding: raw",
        f"dimension: {3 + many}\nsizes: {' '.join(map(str, stack.shape[not many :]))}",
        f"space directions: {'none ' * many}{edges}\nkinds: {'list ' * many}domain domain domain",
        f"space origin: ({','.join(map(str, TRUTH.affine[:3, 3]))})",
        *(f"Segment{n}_{k}:={v}" for n, own in enumerate(segments) for k, v in own.items()),
    ]
    path.parent.mkdir(exist_ok=True)
    path.write_bytes("\n".join([*lines, "", ""]).encode() + stack.tobytes("F"))
    return path


def drawn(path, order):
    """The phantom's regions, numbered in the order in which they were drawn."""
    values, segments = np.zeros(5, int), []
    for value, region in enumerate((REGIONS[id - 1] for id in order), 1):
        values[region.id] = value
        color = " ".join(str(level / 255) for level in region.rgb)
        segments.append({"Name": region.name, "Color": color, "LabelValue": value, "Layer": 0})
    return write_segments(path, [values[TRUTH.data]], segments)


@pytest.fixture
def drawings(tmp_path):
    orders = [(4, 3, 2, 1), (1, 2, 3, 4), (1, 2, 3, 4)]
    return [drawn(tmp_path / "in" / f"s{n}.seg.nrrd", order) for n, order in enumerate(orders)]


def test_aligning_matches_segments_by_name_and_keeps_names_and_colours(drawings, tmp_path):
    result = align_segmentations(drawings, tmp_path / "out")
    assert result.before.of_image.max() == 0
    assert read_regions(tmp_path / "out" / "dseg.tsv") == REGIONS


@pytest.mark.parametrize("with_scans", [False, True])
def test_a_study_numbers_segments_alike_also_those_that_come_later(drawings, tmp_path, with_scans):
    late = [drawn(tmp_path / "late" / "s3.seg.nrrd", (2, 1, 4, 3))]
    for path in [*drawings, *late] if with_scans else []:
        SCAN.save(path.with_name(f"{path.name[:2]}.nii"))
    cohort = find_cohort([tmp_path / "in"])
    assert any("Matched them by name" in str(problem) for problem in cohort.problems)
    Study.create(tmp_path / "study", cohort, quality="fast").close()
    with Study.open(tmp_path / "study") as study:
        study.add(tmp_path / "late")
        assert list(study.state.regions) == REGIONS
        for subject in study.state.subjects:
            found = study.subject_view(subject.id).segmentation
            areas = [
                np.bincount(s.data.ravel())[1:] * s.grid.spacing[0] ** 2 for s in (found, TRUTH)
            ]
            np.testing.assert_allclose(*areas, rtol=0.3)


def test_a_name_that_only_some_files_have_is_warned_of_and_keeps_apart(drawings, tmp_path):
    drawings[0].write_bytes(drawings[0].read_bytes().replace(b"nucleus", b"putamen"))
    cohort = find_cohort(drawings)
    (warning,) = (str(problem) for problem in cohort.problems if problem.severity == "warning")
    assert "putamen" in warning and "nucleus" in warning
    with Study.create(tmp_path / "study", cohort) as study:
        assert study.state.regions[3:] == (REGIONS[3], Region(5, "putamen", "#00ff00"))
    with pytest.raises(InputError, match="new segments: putamen"):
        read_segmentation(drawings[0], {region.name: region.id for region in REGIONS})


@pytest.mark.parametrize("old", [False, True], ids=["shared layers", "a layer each"])
def test_where_layers_overlap_the_smaller_segment_shows(tmp_path, old):
    segments = [{"Name": "ventricle"}, {"Name": "brain"}]
    if not old:
        segments = [own | {"LabelValue": 1, "Layer": n} for n, own in enumerate(segments)]
    path = write_segments(tmp_path / "a.seg.nrrd", [TRUTH.data == 3, TRUTH.data > 0], segments)
    found = read_segmentation(path)
    np.testing.assert_array_equal(found.data, np.array([0, 2, 2, 1, 2])[TRUTH.data])
    np.testing.assert_allclose(found.affine, TRUTH.affine)
    assert "overlap" in inspect(path).notes[0].message


def test_slicers_csv_colour_table_is_read_with_or_without_names(tmp_path):
    path = tmp_path / "colours.csv"
    path.write_text(
        "LabelValue,Name,Color_R,Color_G,Color_B,Color_A,Type_CodeValue,Type_CodeMeaning\n"
        '5,"left, upper",0,0,255,255,1,Ventricle\n9,,128,64,1,255,2,Thalamus\n'
    )
    assert read_regions(path) == [
        Region(5, "left, upper", "#0000ff"),
        Region(9, "Thalamus", "#804001"),
    ]
    path.write_text("LabelValue,Color_R,Color_G,Color_B\n5,1,2,3\n")
    assert read_regions(path) == [Region(5, "Region 5", "#010203")]
    path.write_text("LabelValue,Color_R,Color_G,Color_B\n5,1,2,300\n")
    with pytest.raises(InputError, match=r"line 2.*300"):
        read_regions(path)


def test_the_table_for_slicer_is_opaque_and_freesurfers_is_not_transparent(tmp_path):
    for name, line in {
        "a.ctbl": "2 white_matter 255 255 255 255",
        "a.txt": "2 white-matter 255 255 255 0",
    }.items():
        write_regions(REGIONS, tmp_path / name)
        assert line in (tmp_path / name).read_text("utf-8").splitlines()
    assert (tmp_path / "a.ctbl").read_text("utf-8").startswith("# Color table file")


def test_a_folder_of_particles_holds_one_shape_a_subject(tmp_path):
    points = np.random.default_rng(0).normal(size=(30, 3)) * [20, 12, 8]
    for n in range(3):
        np.savetxt(tmp_path / f"s{n}_world.particles", points * (1 + n / 10))
        np.savetxt(tmp_path / f"s{n}_local.particles", points * (1 + n / 10) + 5)
    assert [e.id for e in find_cohort([tmp_path]).entries] == ["s0_world", "s1_world", "s2_world"]
    assert len(mean_shape(tmp_path, centres=8).names) == 3


def test_ids_and_colours_may_be_spelt_as_a_spreadsheet_does(tmp_path):
    path = tmp_path / "regions.csv"
    path.write_text("index,name,r,g,b\n1.7E+01,a,2.55E+02,0.0,1\n18.000,b,1,2,3\n")
    assert read_regions(path) == [Region(17, "a", "#ff0001"), Region(18, "b", "#010203")]
    for rows, cause in {'17,a\n"2,000",b\n': "line 3.*thousands", "": "no regions"}.items():
        path.write_text(f"index,name\n{rows}")
        with pytest.raises(InputError, match=cause):
            read_regions(path)


def test_a_landmarks_name_may_span_lines_and_its_digits_be_full_width(tmp_path):
    text = 'name,x,y\n"anterior\ncommissure",\uff11\uff0e\uff15,2\nPC,3,4\n'
    (tmp_path / "a.csv").write_text(text, "utf-8")
    assert read_points(tmp_path / "a.csv").tolist() == [[1.5, 2], [3, 4]]
