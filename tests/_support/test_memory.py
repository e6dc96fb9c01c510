import pytest

from georddjax._support.machine import memory_limit


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/docker/abc", "memory/memory.limit_in_bytes"),
        ("5:cpu,cpuacct:/\n4:memory:/slurm/job", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_container_or_job(tmp_path, groups, file):
    assert memory_limit(tmp_path) > 1e6
    for name, content in {"proc/self/cgroup": groups, f"sys/fs/cgroup/{file}": "1000000"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(content + "\n")
    assert memory_limit(tmp_path) == 1e6
