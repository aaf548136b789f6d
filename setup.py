"""Build the kernels.

QSUPER_OPENMP=0       Without OpenMP, as happens anyway where the compiler lacks it. Fits then use one core.
QSUPER_PLAIN_C=1      As plain C11, with no vector extensions, built-ins or C99 complex types. It is slower, and MSVC
                      always gets it. The C macro of the same name does the same for simd.h.
QSUPER_CHECKED=1      With bounds checks, and the address and undefined-behaviour sanitizers.
QSUPER_BLAS=openblas  Link the scipy-openblas32 wheel that is pinned below, which then becomes a dependency.
                      Install it first, and build with --no-build-isolation.

At run time, QSUPER_PORTABLE=1 skips the AVX2 and AVX-512 loops, and QSUPER_AVX512=0 only the latter.
"""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

KERNELS = Path("qsuper/_ext")
OPENBLAS_PIN = "0.3.34.481.6"
CHECKED = os.environ.get("QSUPER_CHECKED") == "1"
OPENMP = os.environ.get("QSUPER_OPENMP") != "0"
PLAIN_C = os.environ.get("QSUPER_PLAIN_C") == "1"
PROVIDER = os.environ.get("QSUPER_BLAS", "scipy")
SHARED_MODULE = "qsuper._ext._cython"
OPENMP_PROGRAM = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"

DEPENDENCIES = ["numpy>=2.0", "scipy>=1.13", "threadpoolctl>=3.5", "tqdm>=4.66", "psutil>=5.9.4"]
if PROVIDER == "openblas":
    DEPENDENCIES.append(f"scipy-openblas32=={OPENBLAS_PIN}")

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


class Flags(NamedTuple):
    compile: list[str]
    link: list[str]


def openmp_candidates() -> list[Flags]:
    """Apple's Clang has no -fopenmp, but works with the libomp of Homebrew or conda."""
    candidates = [Flags(["-fopenmp"], ["-fopenmp"])]
    if sys.platform == "darwin":
        for prefix in (sys.prefix, "/opt/homebrew/opt/libomp", "/usr/local/opt/libomp"):
            link = [f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lomp"]
            candidates.append(Flags(["-Xpreprocessor", "-fopenmp", f"-I{prefix}/include"], link))
    return candidates


class BuildKernels(build_ext):
    def compiler_accepts(self, flags: Flags, program: str = "int main(void) { return 0; }\n") -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(program)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=[*flags.compile, "-Werror"])
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=flags.link)
            except (CompileError, LinkError):
                return False
        return True

    def gcc_flags(self) -> Flags:
        """For GCC, Clang and MinGW."""
        flags = Flags(["-O1"] if CHECKED else ["-O3", "-g0"], [])
        for flag in ("-fcx-limited-range", "-ffp-contract=fast", "-fno-strict-aliasing"):
            if self.compiler_accepts(Flags([flag], [])):
                flags.compile.append(flag)
        for openmp in openmp_candidates() if OPENMP else []:
            if self.compiler_accepts(openmp, OPENMP_PROGRAM):
                flags.compile.extend(openmp.compile)
                flags.link.extend(openmp.link)
                break
        if CHECKED:
            for side in flags:
                side.extend(["-fsanitize=address,undefined", "-fno-sanitize-recover=all"])
        return flags

    def build_extensions(self) -> None:
        is_msvc = self.compiler.compiler_type == "msvc"
        flags = Flags(["/O2", "/std:c11", *(["/openmp"] if OPENMP else [])], []) if is_msvc else self.gcc_flags()
        for extension in self.extensions:
            extension.extra_compile_args = [*extension.extra_compile_args, *flags.compile]
            extension.extra_link_args = [*extension.extra_link_args, *flags.link]
            if PLAIN_C or is_msvc:
                extension.define_macros = [*extension.define_macros, ("QSUPER_PLAIN_C", "1"), ("CYTHON_CCOMPLEX", "0")]
        # Objects left by a build with other switches look up to date.
        self.force = True
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()


def kernels() -> list[Extension]:
    """Cython's support code for memory views is compiled once, into a module that the kernels share."""
    build_dir = f"build/cython-{PROVIDER}{'-checked' * CHECKED}"
    extensions = [Extension(SHARED_MODULE, [SHARED_MODULE.replace(".", "/") + ".c"])]
    for source in sorted(KERNELS.glob("*.pyx")):
        name = f"qsuper._ext.{source.stem}"
        extensions.append(Extension(name, [source.as_posix()], include_dirs=[str(KERNELS)], **blas_link_options()))
    return cythonize(
        extensions,
        build_dir=build_dir,
        include_path=[".", str(KERNELS / "providers" / PROVIDER)],
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=SHARED_MODULE,
        # Workers that are not forked would run this file again.
        nthreads=(os.cpu_count() or 1) if multiprocessing.get_start_method() == "fork" else 0,
    )


setup(cmdclass={"build_ext": BuildKernels}, ext_modules=kernels(), install_requires=DEPENDENCIES)
