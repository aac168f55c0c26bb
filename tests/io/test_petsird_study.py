"""What a PETSIRD file states beside its events."""

import numpy as np
import pytest
from support.event_files import opened
from support.petsird_files import bed_block, events_block, move, package, write
from support.scanner_files import SMALL, ends_of, random_scan

IDS = random_scan(count=20).ids
ENDS = np.hstack(SMALL.centres[IDS])


@pytest.mark.parametrize(
    ("spans", "filled", "duration"),
    [
        ([(0, 1000), (1000, 3500)], (0, 1), 3.5),
        ([(0, 1000), (1000, 2000), (2000, 3000)], (1,), 3),
        ([(0, 1), (9000, 9500)], (1,), 0.5),
    ],
)
def test_the_scan_lasts_until_its_last_block_stops(tmp_path, spans, filled, duration):
    blocks = [events_block(*span, IDS[:, : 20 * (k in filled)]) for k, span in enumerate(spans)]
    assert opened(write(tmp_path / "a", blocks))[1].duration_s == duration


def test_the_gantry_alignment_is_applied_but_for_a_tilt(tmp_path):
    blocks, quarter = [events_block(0, 1, IDS)], [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    columns, _, monitor = opened(write(tmp_path / "a", blocks, gantry_alignment=move(8, -12, 5, quarter)))
    np.testing.assert_allclose(
        ends_of(columns)[:, :3], np.c_[8 - ENDS[:, 1], ENDS[:, 0] - 12, ENDS[:, 2] + 5], atol=1e-3
    )
    assert not monitor.warnings
    tilted = move(turn=[[1, 0, 0], [0, np.cos(0.01), -np.sin(0.01)], [0, np.sin(0.01), np.cos(0.01)]])
    columns, _, monitor = opened(write(tmp_path / "a", blocks, gantry_alignment=tilted))
    np.testing.assert_allclose(ends_of(columns), ENDS, atol=1e-3)
    assert "tilt" in monitor.warnings[0]


@pytest.mark.parametrize(
    ("first", "lying", "position"),
    [
        ("102540008", "40199007", "HFS"),
        ("102541007", "1240000", "FFP"),
        ("F-10480", "F-10340", "FFS"),
        ("102540008", "102535000", None),
    ],
)
def test_the_exam(tmp_path, first, lying, position):
    petsird = package()
    code = petsird.DICOMBasicCodeSequence
    exam = petsird.ExamInformation(
        patient_orientation=petsird.DICOMPatientOrientationInformation(
            patient_gantry_relationship_code_sequence=code(code_value=first),
            patient_orientation_modifier_code_sequence=code(code_value=lying),
        ),
        start_of_acquisition=petsird.DateTime(np.datetime64("2020-03-01T10:30:00", "ns")),
        radiopharmaceuticals=[
            petsird.DICOMRadiopharmaceuticalInformation(
                radionuclide_code_sequence=code(code_meaning="^68^Gallium"),
                radiopharmaceutical_start_date_time=petsird.DateTime(np.datetime64("2020-03-01T10:00:00", "ns")),
            )
        ],
    )
    _, facts, monitor = opened(write(tmp_path / "a", [events_block(0, 1, IDS)], exam))
    assert (facts.patient_position, len(monitor.warnings)) == (position, position is None)
    study = [facts.metadata[key] for key in ("TracerRadionuclide", "TimeZero", "InjectionStart")]
    assert study == ["Ga68", "10:30:00", -1800]


def test_a_bed_that_moves_within_a_file_takes_the_body_with_it(cli, tmp_path):
    blocks = [events_block(0, 2000, IDS), bed_block(z=30), events_block(2500, 3500, IDS)]
    cli("convert", write(tmp_path / "a", blocks), "--out", "plain.h5")
    for name in ("a", "plain.h5"):
        columns, facts, monitor = opened(tmp_path / name)
        np.testing.assert_allclose(columns["z1"], np.r_[ENDS[:, 2], ENDS[:, 2] - 30], atol=1e-3)
        assert [(bed.offset_mm, bed.exposure) for bed in facts.beds] == [(-30, 0.5), (0, 1)]
        assert facts.visits == ((0, 0, 2), (-30, 2.5, 1)) and not monitor.warnings


def test_continuous_motion_is_taken_plane_by_plane(tmp_path):
    blocks = [block for k in range(100) for block in (bed_block(z=k / 10), events_block(10 * k, 10 * k + 10, IDS))]
    facts = opened(write(tmp_path / "a", blocks))[1]
    assert [bed.offset_mm for bed in facts.beds] == [-10, -8, -6, -4, -2, 0]
    assert sum(visit.duration_s for visit in facts.visits) == pytest.approx(1)


def test_what_is_not_applied_is_reported(tmp_path):
    petsird = package()
    alive = petsird.AliveTimeFractions(singles_alive_time_fractions=[np.full(4, 0.9, "f4")])
    blocks = [
        bed_block(y=20),
        petsird.TimeBlock.GantryMovementTimeBlock(petsird.GantryMovementTimeBlock(transforms=[move(x=3)])),
        petsird.TimeBlock.DeadTimeTimeBlock(petsird.DeadTimeTimeBlock(alive_time_fractions=alive)),
        events_block(0, 1, IDS),
    ]
    warnings = opened(write(tmp_path / "a", blocks))[2].warnings
    assert all(word in warning for word, warning in zip(("bed", "gantry", "dead time"), warnings, strict=True))


def test_a_repeated_last_row_of_prompts_counts_once(tmp_path):
    block = events_block(0, 1, IDS)
    block.value.prompt_events *= 2
    assert len(opened(write(tmp_path / "a", [block]))[0]["x1"]) == 20
