"""What a command finds in its folder, and which files it is expected to leave there."""

import fnmatch
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from calibrant.models import files
from calibrant.models.fingerprint import file_digest
from calibrant.models.settings import ModelSettings
from calibrant.models.syntaxes import load_template
from calibrant.models.template import Template, TemplateFile, fill_experiment
from calibrant.problem.errors import StudyError, located
from calibrant.problem.parameter import Parameter
from calibrant.problem.space import Values

STREAMS = ("stdout", "stderr")


class RunFolder:
    """The plan of a run's folder in one experiment. Paths in `left_out` are never copied."""

    def __init__(
        self,
        settings: ModelSettings,
        home: Path,
        parameters: Mapping[str, Parameter],
        experiment: str,
        templates: Mapping[str, str],
        outputs: Iterable[str],
        left_out: Collection[Path],
    ) -> None:
        self._home, self._in_place, self._parameters = home, settings.in_place, parameters
        self.outputs = [Template(files.inside(name)) for name in outputs if name not in STREAMS]
        self.templates: list[tuple[Template, TemplateFile]] = []

        def own(name: str) -> str:
            return fill_experiment(name, experiment)

        with located("model.templates"):
            for name, source in {**settings.templates, **templates}.items():
                self.templates.append((Template(files.inside(name)), self._load(name, own(source))))
        self.made = [name.text for name, _ in self.templates] + [out.text for out in self.outputs]
        with located("model.links"):
            self._links = files.listed(home, map(own, settings.links))
        with located("model.files"):
            found = files.walk(files.listed(home, map(own, settings.files)), left_out)
            # An old output among the files must never pass for a new one.
            self._copies = [(name, path) for name, path in found if not self._is_made(name)]
        self._check_made()
        self.provided = [*self.made, *self._links, *(name for name, _ in self._copies)]

    def prepare(self, folder: Path, values: Values) -> dict[Path, list[int]]:
        """Lay out the inputs. Returns the lines filled in, by file."""
        if folder == self._home:
            for output in self.outputs:
                (folder / output.fill(values)).unlink(missing_ok=True)
        else:
            files.copy_into(folder, self._copies)
            files.link_into(folder, self._links)
        for output in self.outputs:
            files.place(folder, output.fill(values))
        written = {}
        for name, template in self.templates:
            path = files.place(folder, name.fill(values))
            template.write(values, path)
            written[path] = template.lines
        return written

    def own_files(self, values: Values) -> dict[str, Path]:
        """The inputs and outputs that a run in place has left in the study's folder."""
        names = [Template(name).fill(values) for name in self.made]
        found = {name: self._home / name for name in names if (self._home / name).is_file()}
        return {path.name if files.escapes(name) else name: path for name, path in found.items()}

    def fingerprint(self) -> dict[str, str]:
        """The digest of each template and listed file."""
        listed = [*self._copies, *files.walk(self._links)]
        parts = {f"file {name}": file_digest(path) for name, path in listed if path.is_file()}
        for name, template in self.templates:
            parts[f"template {template.path.name} (for {name.text})"] = file_digest(template.path)
        return parts

    def _load(self, name: str, source: str) -> TemplateFile:
        written = self._home / files.portable(name)
        if "{{" not in name and written.is_file() and not (self._home / source).exists():
            text = written.read_bytes()
            if b"{{" in text:
                raise StudyError(
                    f'"{name}" looks like the template. Swap the two: "{source}" = "{name}".'
                )
        path = files.existing(self._home, source)
        if not path.is_file():
            raise StudyError(f'"{source}" is a folder. Name each template in it.')
        if self._in_place and written.resolve() == path.resolve():
            raise StudyError(f'in place, "{name}" would overwrite its own template. Rename one.')
        return load_template(path, self._parameters)

    def _is_made(self, name: str) -> bool:
        patterns = (re.sub(r"\{\{.*?\}\}", "*", made.replace("[", "[[]")) for made in self.made)
        return any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns)

    def _check_made(self) -> None:
        for name in () if self._in_place else self.made:
            shared = files.escapes(name) or any(Path(name).is_relative_to(k) for k in self._links)
            if shared:
                raise StudyError(
                    f'model: "{name}" is outside the run\'s folder, or in a linked one, so runs '
                    "would overwrite each other. Give a name inside it, or set in_place = true."
                )
