import shutil

import pytest

from calibrant.formats.study_file import read_study
from calibrant.study.trial import prepare_trial, run_trial, score_trial
from tests.projects import Project


@pytest.fixture(scope="session")
def libraries(tmp_path_factory):
    pytest.importorskip("fmpy", reason="FMUs need FMPy")
    if not shutil.which("cc"):
        pytest.skip("the test FMUs are built with a C compiler, and there is no cc on the PATH")
    from tests.models.fmu.plants import compiled

    folder = tmp_path_factory.mktemp("libraries")
    return {version: compiled(folder, version) for version in (2, 3)}


class Plant(Project):
    """A study of the FMU in plant.c. Its observations are synthetic, from closed forms."""

    def __init__(self, folder, libraries):
        super().__init__(folder)
        self._libraries = libraries
        self.build()

    def build(self, version=2, interface="CoSimulation", *edits, platform=None):
        from tests.models.fmu.plants import pack

        library = self._libraries[version]
        pack(self.folder / "plant.fmu", library, version, interface, edits, platform)

    def table(self, name, **columns):
        rows = [columns, *zip(*columns.values(), strict=True)]
        self.write(name, "".join(",".join(map(str, row)) + "\n" for row in rows))

    def describe(self, parameters, time=(), model="", more="", **observed):
        """Write the study, with a target for each of `observed`. `more` follows the last."""
        self.table("obs.csv", time=time, **observed)
        targets = "".join(
            f'[targets."{n}"]\nobserved = {{ file = "obs.csv", column = "{n}", key = "time" }}\n'
            for n in observed
        )
        head = f'[model]\nfmu = "plant.fmu"\n{model}\n[parameters]\n{parameters}\n'
        return self.write("study.toml", f"{head}{targets}{more}\n")

    def trial(self):
        """The simulated values of a run at the start, by target."""
        study = read_study(self.study)
        inputs = prepare_trial(study, self.folder / "scratch")
        outcome = run_trial(study, inputs)
        if outcome.error:
            raise outcome.error
        scored = score_trial(study.problem, inputs.task.values, outcome.outputs)
        self.warnings = " ".join(map(str, [*study.diagnostics, *scored.diagnostics]))
        return {fit.term.label: fit.simulated for fit in scored.fits}


@pytest.fixture
def plant(tmp_path, libraries):
    return Plant(tmp_path / "my study", libraries)
