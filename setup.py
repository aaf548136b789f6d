"""Build the kernels. The QSUPER_* switches are described in docs/architecture.md."""

import os
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

KERNELS = Path("qsuper/_ext")
OPENBLAS_PIN = "0.3.34.481.6"
CHECKED = os.environ.get("QSUPER_CHECKED") == "1"
PROVIDER = os.environ.get("QSUPER_BLAS", "scipy")

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
}


def blas_link_options() -> dict[str, list[str]]:
    if PROVIDER == "scipy":
        return {}
    if PROVIDER != "openblas":
        raise SystemExit(f"QSUPER_BLAS must be scipy or openblas; got {PROVIDER!r}.")
    remedy = f"Run `pip install scipy-openblas32=={OPENBLAS_PIN}` and build with --no-build-isolation."
    try:
        import scipy_openblas32 as wheel
    except ImportError:
        raise SystemExit(f"QSUPER_BLAS=openblas needs the scipy-openblas32 wheel. {remedy}") from None
    if wheel.__version__ != OPENBLAS_PIN:
        raise SystemExit(f"scipy-openblas32 is at {wheel.__version__}, not the pinned version. {remedy}")
    folder = [wheel.get_lib_dir()]
    return {"libraries": [wheel.get_library()], "library_dirs": folder, "runtime_library_dirs": folder}


class BuildKernels(build_ext):
    def compiler_accepts(self, flag: str, header: str = "stddef.h") -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(f"#include <{header}>\nint main(void) {{ return 0; }}\n")
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=[flag, "-Werror"])
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=[flag])
            except (CompileError, LinkError):
                return False
        return True

    def build_extensions(self) -> None:
        shared = []
        if os.environ.get("QSUPER_OPENMP") != "0" and self.compiler_accepts("-fopenmp", "omp.h"):
            shared.append("-fopenmp")
        if CHECKED:
            shared += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        tuning = [flag for flag in ("-fcx-limited-range", "-ffp-contract=fast") if self.compiler_accepts(flag)]
        for extension in self.extensions:
            extension.extra_compile_args += [*(["-O1"] if CHECKED else ["-O3", "-g0"]), *tuning, *shared]
            extension.extra_link_args += shared
        # Objects left by a build with other switches look up to date.
        self.force = True
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()


extensions = [
    Extension(f"qsuper._ext.{source.stem}", [str(source)], include_dirs=[str(KERNELS)], **blas_link_options())
    for source in sorted(KERNELS.glob("*.pyx"))
]
setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=cythonize(
        extensions,
        build_dir=f"build/cython-{PROVIDER}{'-checked' * CHECKED}",
        include_path=[".", str(KERNELS / "providers" / PROVIDER)],
        compiler_directives=DIRECTIVES,
    ),
)
