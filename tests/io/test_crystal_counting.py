"""Counting straight from crystal IDs gives what counting their endpoints does."""

from types import SimpleNamespace

import numpy as np
import pytest
from support.scanner_files import MMR, SMALL, random_scan, written

from rdsrebin._backends.array.events import Rules
from rdsrebin._io.readers.options import ReadOptions
from rdsrebin._io.readers.registry import open_events
from rdsrebin._io.scanners import load_scanner
from rdsrebin._monitor import Monitor
from rdsrebin._pet.events.counting import Counting
from rdsrebin._pet.events.source import CrystalSource
from rdsrebin._pet.events.stream import Stream
from rdsrebin._pet.geometry import SinogramGrid


@pytest.mark.parametrize("with_delayed_file", [False, True])
@pytest.mark.parametrize("name", ["petlink", "safir", "castor", "petsird"])
def test_each_format_alone_and_joined(backend, tmp_path, name, with_delayed_file):
    cylinder, paths = MMR if name == "petlink" else SMALL, []
    for seed in range(1 + with_delayed_file):
        (folder := tmp_path / str(seed)).mkdir()
        scan = random_scan(seed, 700, cylinder)
        if name == "castor":
            scan.ids[0, 5] = len(cylinder.centres)
        path, table = written(name, folder, scan)
        paths.append(path)
    options = ReadOptions(delayed_events=tuple(paths[1:]), scanner=table and load_scanner(table, Monitor()))
    source = open_events(paths[:1], options, Monitor())
    assert isinstance(source, CrystalSource)
    grid = SinogramGrid(7, 9, 0.9 * cylinder.radius, 3, (-150.0, 150.0))
    rules = Rules(grid.mesh(), grid.radius_mm, grid.z_range_mm, max_ring_difference=2 if cylinder is SMALL else 30)
    (census, counts), (expected_census, expected) = (
        Counting(backend, Stream(own, None, Monitor(), rules.folds, rules.seed), rules, 2).read([0])
        for own in (source, SimpleNamespace(facts=source.facts, chunks=source.chunks))
    )
    assert np.allclose(backend.to_host(counts[0]), backend.to_host(expected[0]), atol=1e-5)
    assert census.dropped == expected_census.dropped
    assert census.dropped["unknown crystal"] == (len(paths) if name == "castor" else 0)
    assert census.prompts == expected_census.prompts > 50
