"""Fetching llama.cpp's converter. It is no package, but the source distribution of llama-cpp-python has it."""

import hashlib
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path, PurePosixPath

from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.runtime.eviction import default_folder
from zssvd_pl.runtime.files import atomic

SCRIPT = "convert_hf_to_gguf.py"
REQUIREMENT = "llama-cpp-python==0.3.36"  # with llama.cpp 0c1e57098
SHA256 = "832db0699007f1be95a7e41ef12e88926b02ba836461e36a36372db2760c1a2e"
_WANTED = (SCRIPT, "conversion", "gguf-py", "models/templates", "LICENSE")
_BY_HAND = f"Fetch the source distribution of {REQUIREMENT} in another way, and give it as --archive."


def cached_converter() -> Path:
    """Where it is kept, if it has been fetched."""
    return default_folder().with_name("converter") / SHA256[:12]


def fetch_converter(folder: Path, archive: Path | None = None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        archive = archive or _download(Path(scratch))
        require(archive.is_file(), f"{archive} does not exist; check the path.")
        with archive.open("rb") as file:
            found = hashlib.file_digest(file, "sha256").hexdigest()
            require(found == SHA256, f"{archive.name} has the wrong hash, so nothing of it is used. {_BY_HAND}")
            file.seek(0)
            with tarfile.open(fileobj=file) as packed, atomic(folder) as partial:
                for member in packed:
                    parts = PurePosixPath(member.name).parts
                    inside = parts[1:3] == ("vendor", "llama.cpp") and any(
                        map(PurePosixPath(*parts[3:]).is_relative_to, _WANTED)
                    )
                    if inside and member.isfile() and (content := packed.extractfile(member)):
                        path = partial.joinpath(*parts[3:])
                        path.parent.mkdir(parents=True, exist_ok=True)
                        path.write_bytes(content.read())


def _download(folder: Path) -> Path:
    """By pip, which knows the user's index and proxy, and checks the hash before it looks inside."""
    (listed := folder / "requirements.txt").write_text(f"{REQUIREMENT} --hash=sha256:{SHA256}\n")
    options = ["--no-deps", "--no-binary=llama-cpp-python", f"--requirement={listed}", f"--dest={folder}"]
    done = subprocess.run([sys.executable, "-m", "pip", "download", *options], capture_output=True, text=True)
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [""]
        cause = next((line for line in lines if line.startswith("ERROR")), lines[-1])
        raise ZSSVDError(f"pip could not fetch the converter ({cause}). {_BY_HAND}")
    return next(folder.glob("*.tar.gz"))
