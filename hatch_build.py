"""Compile the hot modules with Cython. With no C compiler, the same sources run as Python."""

import runpy
import shutil
import sys
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

NODE = Path(__file__).resolve().parent / "node"
DIRECTIVES = {"language_level": 3, "annotation_typing": False, "overflowcheck": True}
# A fused multiply and add would round otherwise than Python does.
FLAGS = ["-O2", "-g0", "-ffp-contract=off"]


def compile_into(target: Path, sources: dict[str, Path]) -> None:
    from Cython.Build import cythonize
    from setuptools import Distribution, Extension

    with tempfile.TemporaryDirectory() as work:
        extensions = cythonize(
            [Extension(name, [str(it)], extra_compile_args=FLAGS) for name, it in sources.items()],
            build_dir=work,
            include_path=[str(NODE)],
            compiler_directives=DIRECTIVES,
            quiet=True,
        )
        command = Distribution({"ext_modules": extensions}).get_command_obj("build_ext")
        command.build_lib = command.build_temp = work
        command.parallel = True
        command.ensure_finalized()
        command.run()
        target.mkdir(parents=True)
        for path in command.get_outputs():
            shutil.copy(path, target)


class CompileHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        from setuptools.errors import CCompilerError, ExecError, PlatformError

        compiled = runpy.run_path(str(NODE / "airlane_node" / "compiled.py"))
        if compiled["is_unwanted"]():
            return
        target = compiled["folder"]()
        shutil.rmtree(target.parent, ignore_errors=True)
        try:
            compile_into(target, compiled["SOURCES"])
        except (CCompilerError, ExecError, PlatformError, OSError) as error:
            print(f"airlane will run as pure Python, as compiling failed: {error}", file=sys.stderr)
            return
        if version != "editable":
            build_data["force_include"][str(target)] = str(target.relative_to(NODE))
            build_data.update(pure_python=False, infer_tag=True)
