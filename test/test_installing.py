"""What a workspace from apt needs, and how it gets the libraries that apt lacks."""

import ast
import importlib.metadata
import json
import os
import re
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import pytest

from pnp_estimator.errors import InputError
from pnp_estimator.nodes.startup.namespaces import nested_namespace
from pnp_estimator.optional import EXTRAS
from support import plants

ROOT = Path(__file__).parents[1]
MANIFEST = ElementTree.parse(ROOT / "package.xml").getroot()
OPTIONAL = [re.split("[<>=]", line)[0] for line in EXTRAS]


def cli(*arguments, **environment):
    command = [sys.executable, "-m", "pnp_estimator", *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


@pytest.fixture
def apt_only(tmp_path):
    """The environment in which no process can import what only pip or the tests bring."""
    (folder := tmp_path / "absent").mkdir()
    for name in (*OPTIONAL, "matplotlib"):
        (folder / f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")
    path = os.pathsep.join([str(folder), os.environ.get("PYTHONPATH", "")])
    return {"PYTHONPATH": path, "PNP_CACHE": "off"}


def test_the_manifest_has_an_apt_key_for_every_import():
    keys = {e.text for e in MANIFEST if e.tag in ("depend", "exec_depend")}
    assert not [e.text for e in MANIFEST if re.fullmatch(r"python3?-.+-pip", e.text)]
    assert "rviz2" in keys
    imported = set()
    for path in (ROOT / "pnp_estimator").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if isinstance(node, ast.ImportFrom) else node.names
                imported.update(getattr(name, "name", name).split(".")[0] for name in names)
    imported -= {*sys.stdlib_module_names, *OPTIONAL, "pnp_estimator"}
    assert not [name for name in imported if not {name, f"python3-{name}"} & keys]


def test_pip_brings_the_same_extras():
    assert set(EXTRAS) <= set((ROOT / "requirements/runtime.txt").read_text().split())


def test_no_two_test_files_share_a_name():
    """Under pytest's default import mode, which some ROS plugins use, they would collide."""
    names = Counter(path.name for path in (ROOT / "test").rglob("test_*.py"))
    assert [name for name, count in names.items() if count > 1] == []


def test_design_simulation_and_logs_work_with_apt_alone(tmp_path, apt_only):
    scenario, log = plants.write(tmp_path / "ring.yaml", plants.ring()), tmp_path / "log.csv"
    for arguments in (
        ("simulate", scenario, "--steps", 20, "--log", log, "--report", tmp_path / "run.html"),
        ("replay", scenario, "--data", log, "--out", tmp_path / "out.csv"),
    ):
        result = cli(*arguments, **apt_only)
        assert result.returncode == 0, result.stderr


def test_the_nodes_work_with_apt_alone(rig, apt_only):
    rig.environment.update(apt_only)
    bridged = rig.up(namespace="/rig", simulator=False, per_process=3)
    network = rig.up(monitor=True, per_process=3)
    network.await_status("certified", count=10)
    nodes = bridged.client.node.get_node_names_and_namespaces
    network.wait(lambda: {("bridge", "/rig"), ("monitor", "/pnp")} <= set(nodes()))


def test_what_needs_an_extra_says_how_to_get_it(tmp_path, apt_only):
    ring = {**plants.ring(), "design": {"method": "lq", "coupling_norm": "l1"}}
    scenario, bag = plants.write(tmp_path / "ring.yaml", ring), tmp_path / "run.mcap"
    bag.write_bytes(b"\x89MCAP0\r\n")
    plain = plants.write(tmp_path / "plain.yaml", plants.ring())
    for library, arguments in {
        "cvxpy": ("design", scenario),
        "rosbags": ("replay", plain, "--data", bag, "--out", tmp_path / "out.csv"),
    }.items():
        result = cli(*arguments, **apt_only)
        assert result.returncode == 2, result.stderr
        assert re.search(f"library {library}, .* `pnp-estimator extras`", result.stderr)


def wheel(folder, name, version, *needs):
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as file:
        file.writestr(f"{name}/__init__.py", "")
        info = f"{name}-{version}.dist-info"
        lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
        file.writestr(f"{info}/METADATA", "\n".join(lines + [f"Requires-Dist: {n}" for n in needs]))
        file.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        file.writestr(f"{info}/RECORD", "")


def test_extras_suit_the_installed_numpy_and_stay_in_their_folder(tmp_path):
    (wheels := tmp_path / "wheels").mkdir()
    for name in ("numpy", "scipy"):
        wheel(wheels, name, importlib.metadata.version(name))
    wheel(wheels, "numpy", "99")
    wheel(wheels, "cvxpy", "98", "numpy", "only_here")
    wheel(wheels, "cvxpy", "99", "numpy>=99")
    wheel(wheels, "only_here", "1")
    wheel(wheels, "rosbags", "99")
    data = {"XDG_DATA_HOME": str(tmp_path / "data")}
    offline = {"PIP_NO_INDEX": "1", "PIP_CONFIG_FILE": os.devnull, **data}
    result = cli("extras", PIP_FIND_LINKS=str(wheels), **offline)
    assert result.returncode == 0, result.stderr
    assert cli("extras", PIP_FIND_LINKS=str(tmp_path), **offline).returncode == 1

    (folder,) = (tmp_path / "data/pnp_estimator").iterdir()
    installed = {path.name for path in folder.iterdir() if path.suffix != ".dist-info"}
    assert installed == {"cvxpy", "only_here", "rosbags"}
    assert (folder / "cvxpy-98.dist-info").is_dir()
    program = (
        "import json; from pnp_estimator.optional import require; "
        "print(json.dumps(require('only_here', 'this').__file__))"
    )
    found = subprocess.check_output([sys.executable, "-c", program], env=os.environ | data)
    assert Path(json.loads(found)).is_relative_to(folder)


def test_a_namespace_nests_unless_it_is_absolute():
    assert nested_namespace("/", "pnp") == "/pnp"
    assert nested_namespace("/robot1", "a/b") == "/robot1/a/b"
    assert nested_namespace("/robot1", ".") == "/robot1"
    assert nested_namespace("/robot1", "/lab") == "/lab"
    with pytest.raises(InputError, match="cannot be a namespace"):
        nested_namespace("/robot1", "../lab")
