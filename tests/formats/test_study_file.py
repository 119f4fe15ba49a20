import pytest

import calibrant as cb

A = "a = { min = 0, max = 4 }"
OBSERVED = 'observed = { file = "obs.csv", column = "y", key = "t" }'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[parameters]", "[paramters]", 'there is no key "paramters".*Did you mean "parameters"'),
        ("templates", "template", 'model: there is no key "template".*Did you mean "templates"'),
        ("min = 0, max = 4", "min = 0, mx = 4", 'parameters.a: there is no key "mx".*"max"'),
        ("min = 0, max = 4", "min = 5, max = 4", r"parameters.a: min \(5\) is above max \(4\)"),
        ("min = 0, max = 4", "min = 0", "parameters.a: give both min and max"),
        ("min = 0, max = 4", 'min = "low", max = 4', 'parameters.a.min: "low".*should be a number'),
        ("min = 0, max = 4", "min = 0, max = inf", "parameters.a.max.*finite"),
        ("max = 4", 'max = 4, scale = "log"', "log scale needs min above 0"),
        ("max = 4", 'max = 4, scale = "logs"', 'parameters.a.scale.*Did you mean "log"'),
        ("max = 4", "max = 4, start = 7", r"start \(7\) is outside 0 to 4"),
        ("min = 0, max = 4", 'prior = { name = "normal" }', 'Did you mean "norm"'),
        ("min = 0, max = 4", 'prior = { name = "gamma", k = 2 }', "arguments are a, loc, scale"),
        (A, f"{A}\nc = {{ min = 0, max = 1 }}", r"parameters.c: nothing uses it.*\{\{c\}\}"),
        (A, f"{A}\nseed = 3", "parameters.seed: Calibrant fills in"),
        (
            A,
            f"{A}\nc = {{ expression = 'aa * 2' }}",
            'parameters.c.*"aa", which is not a parameter',
        ),
        (A, f"{A}\nc = {{ expression = 'd' }}\nd = {{ expression = 'c' }}", "circular"),
        (A, "", r"in.tpl, line 1: \{\{a\}\} is not a parameter"),
        ("[method]", "[constraints]\nc = 'a + b'\n[method]", "constraints.c.*not a condition"),
        ("in.tpl", "inn.tpl", 'model.templates: there is no file "inn.tpl".*Did you mean "in.tpl"'),
        ('"in.txt" = "in.tpl"', '"in.tpl" = "in.txt"', "Swap the two"),
        ('"in.txt" =', '"../in.txt" =', "outside the run's folder"),
        (
            "[model]",
            "[model]\nfiles = ['absent.dat']",
            'model.files: there is no file "absent.dat"',
        ),
        ("[model]", "[model]\nvectorized = true", "does not apply to a command"),
        ("{{python}} -S", "no-such-program", 'model.command: the program "no-such-program" is not'),
        ("{{python}} -S ./sim.py", "./sim.py", "not executable"),
        ("{{python}} -S ./sim.py", "./absent", 'there is no program "./absent"'),
        ("./sim.py", "./simm.py", r'there is no file "./simm.py".*Did you mean "sim.py"'),
        ("./sim.py", "sim.py", 'Write "./sim.py", or list it under files'),
        ("./sim.py", "./sim.py > out.csv", '">" needs a shell'),
        ("./sim.py", "./sim.py {{a:d}}", r"\{\{a:d\}\} cannot write"),
        (
            '"obs.csv", column = "y"',
            '"obs.csv", column = "yy"',
            'targets.y.observed.*Did you mean "y"',
        ),
        ('"obs.csv", column', '"obs.csv", colum', 'targets.y.observed: there is no key "colum"'),
        ('file = "out.csv", ', "", 'targets.y.simulated: the key "file" is missing'),
        ('column = "y", key = "t"', "regex = '(a'", "not a regular expression"),
        (OBSERVED, f"{OBSERVED}\nmetric = 'rsme'", 'targets.y.metric.*Did you mean "rmse"'),
        (OBSERVED, f"{OBSERVED}\ncalibrate = [7, 9]", "no observation lies in the calibrate range"),
        (
            OBSERVED,
            f"{OBSERVED}\naggregate = {{ evry = 2 }}",
            'aggregate: there is no key "evry".*"every"',
        ),
        (OBSERVED, "metric = 'nse'", "metric needs observed values"),
        ('"sweep"', '"swep"', 'method.name.*Did you mean "sweep"'),
        ("points", "point", 'method: there is no key "point".*Did you mean "points"'),
        ("points = 3", "points = { c = 3 }", '"c" is not a free parameter'),
        ("max = 4", "max =\xa04", "line 6: not valid TOML.*no-break space"),
        ("max = 4", "max = .4", "line 6: not valid TOML.*leading digit"),
        ('"in.tpl"', r'"dir\in.tpl"', "line 3: not valid TOML.*single quotes"),
    ],
)
def test_an_error_is_named_before_any_run(decay, old, new, message):
    decay.edit(old, new)
    with pytest.raises(cb.StudyError, match=f"^study.toml: .*{message}"):
        cb.run(decay.study)
    assert decay.calls == 0
    assert not decay.results.exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"out.csv", column = "y"', '"out.csv", column = "z"', "targets.y.simulated.*no column"),
        (OBSERVED, "observed = [1, 2, 3]", "targets.y: the model gave 5 values for 3 observations"),
    ],
)
def test_an_error_that_only_a_run_can_show_is_named_at_the_first(decay, old, new, message):
    decay.edit(old, new)
    with pytest.raises(cb.StudyError, match=f"^study.toml: {message}"):
        cb.run(decay.study, workers=1)
    assert decay.calls == 1


def test_outputs_that_are_all_too_short_alike_are_an_error(decay):
    decay.edit(OBSERVED, "observed = [1, 2, 3, 4, 5, 6]")
    with pytest.raises(cb.StudyError, match="gave 5 values for 6 observations"):
        cb.run(decay.study, workers=1)
    assert decay.calls <= 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_reads_as_windows_saves_it(decay, encoding):
    text = "# Débit à 20 °C\n" + decay.study.read_text()
    decay.study.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert len(cb.run(decay.study, max_runs=1).runs) == 1


def test_parameters_can_come_from_a_table(decay):
    decay.edit(f"[parameters]\n{A}\nb = {{ min = 0, max = 1 }}\n", "")
    decay.edit("[model]", 'parameters = "table.csv"\n[model]')
    decay.write(
        "table.csv",
        "Name;Min;Max;integer;choices;value;units\na;0,0;4;TRUE;;;m\nb;;;;0.1|0.5;;\nc;;;;;7;\n",
    )
    assert cb.run(decay.study, workers=1).best == {"a": 2, "b": 0.5}


def test_sigma_and_metric_can_come_from_a_column_and_a_file(decay):
    decay.write("obs.csv", "t,y,sd\n1,100,50\n0,300,200\n")
    decay.write(
        "mine.py", "def total(simulated, observed):\n    return abs(simulated - observed).sum()"
    )
    decay.edit(
        OBSERVED,
        OBSERVED.replace(" }", ", factor = 0.01 }") + "\nsigma = 'sd'\nmetric = 'mine.py:total'",
    )
    assert cb.run(decay.study, max_runs=1).loss == pytest.approx(1 / 0.5 + 3 / 2)


def test_a_function_meets_dated_rows_in_the_order_of_time(project):
    project.write("obs.csv", "date,q\n03.01.2020,30\n01.01.2020,\n02.01.2020,20\n")
    project.write("model.py", "def f(k):\n    return [k, 2 * k, 3 * k]")
    project.write(
        "study.toml",
        """
        model.function = "model.py:f"
        parameters.k = { min = 0, max = 20 }
        targets.q.observed = { file = "obs.csv", key = "date" }
        targets.q.calibrate = [2020-01-02, 2020-01-03]
        method = { name = "sweep", points = 3 }
        """,
    )
    assert cb.run(project.study, workers=1).loss == 0


def test_a_users_own_method_can_be_named(decay):
    decay.write(
        "mine.py",
        """
        import calibrant as cb

        class Middle(cb.Method):
            def search(self, problem, evaluator, rng):
                evaluator.map([problem.start])
        """,
    )
    decay.edit('"sweep"\npoints = 3', '"mine.py:Middle"')
    result = cb.run(decay.study)
    assert (result.method, result.best) == ("middle", {"a": 2, "b": 0.5})


@pytest.mark.parametrize(
    ("name", "old", "new", "advice"),
    [
        ("in.tpl", "{{a}}", "{{a:F8.3}}", r"such as 8\.3f\."),
        ("in.tpl", "{{a}}", "{{a:D12.4}}", r"such as 12\.4E\."),
        ("study.toml", "max = 4", "max = 4d0", "exponent with e"),
        ("study.toml", "{{python}} -S ./sim.py", "./sim.f90", "Compile it"),
        ("study.toml", "[method]", "[experiments.low]\nu = 12\n[method]", "constants = { u = 12 }"),
    ],
)
def test_habits_from_fortran_get_the_way_to_write_them(decay, name, old, new, advice):
    decay.write("sim.f90", "end")
    decay.edit(old, new, name)
    with pytest.raises(cb.StudyError, match=advice):
        cb.run(decay.study)
