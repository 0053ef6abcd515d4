import ast
import subprocess
import sys
from pathlib import Path

import ase_pso

# Lowest first. A module may import from its own entry and from earlier ones.
LAYERS = """
version limits arrays errors frozen units text parallel files recording kernels formulas parameters
terms neighbors plans charging forcefield layouts watching calculator ensemble potential model
models references symmetry driver fitting hopping moves sampling refinement learning validation
export jobs report data cli __main__
""".split()  # noqa: SIM905


def test_imports_point_down():
    package = Path(ase_pso.__file__).parent
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for top, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                    if top == "ase_pso":
                        assert LAYERS.index(rest[0]) <= LAYERS.index(own), f"{path}: {rest[0]}"


def test_every_public_name_loads():
    assert all(getattr(ase_pso, name) is not None for name in ase_pso.__all__)


def test_the_command_line_starts_without_heavy_imports():
    script = "import sys, ase_pso.cli.dispatch; print({'numpy', 'numba', 'ase'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
