"""Coverage-guided fuzzing of the CSV reader. It needs atheris, which the project does not install.

python -m tests.fuzz.fuzz_csv CORPUS_DIR -max_total_time=600
"""

import sys

import atheris

with atheris.instrument_imports(include=["sor_hub"]):
    from tests.support.refdata import read_or_refuse

if __name__ == "__main__":
    atheris.Setup(sys.argv, read_or_refuse)
    atheris.Fuzz()
