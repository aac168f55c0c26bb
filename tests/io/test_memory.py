import pytest

from rdsrebin._io.memory import available_bytes

MACHINE = {"proc/meminfo": "MemTotal: 99 kB\nMemAvailable: 50 kB\n"}
VERSION_2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "sys/fs/cgroup/job/step/memory.max": "max\n",
    "sys/fs/cgroup/job/memory.max": "9000\n",
    "sys/fs/cgroup/job/memory.stat": "anon 1000\nfile 7000\n",
}
VERSION_1 = {
    "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/hidden\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "5000\n",
    "sys/fs/cgroup/memory/memory.stat": "total_rss 2000\n",
}


@pytest.mark.parametrize(("limits", "expected"), [({}, 51_200), (VERSION_2, 8000), (VERSION_1, 3000)])
def test_the_tightest_limit_counts(tmp_path, limits, expected):
    for name, text in (MACHINE | limits).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_bytes(tmp_path) == expected
