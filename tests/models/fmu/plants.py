"""Build FMUs from plant.c."""

import re
import subprocess
import zipfile
from pathlib import Path

import fmpy

FAULTS = [
    "none",
    "crash",
    "hang",
    "error",
    "fatal",
    "end",
    "discard",
    "static",
    "process",
    "once",
    "euler",
    "strict",
]
_FIXED = 'causality="parameter" variability="fixed"'
_OUTPUT, _DISCRETE = 'causality="output"', 'causality="output" variability="discrete"'
# In the order of the C source: name, type, what the variable is, and the attributes of its type.
_VARIABLES = [
    ("time", "Real", 'causality="independent"', ""),
    ("x", "Real", _OUTPUT, 'unit="K"'),
    ("der(x)", "Real", "", 'derivative="{x}"'),
    ("k", "Real", f'{_FIXED} description="Rate"', 'start="0.5" min="0.01" max="5" unit="1/s"'),
    ("tank.x0", "Real", _FIXED, 'start="1" declaredType="Temperature"'),
    ("u", "Real", 'causality="input"', 'start="0"'),
    ("gain", "Real", _FIXED, 'start="0" unit="K" relativeQuantity="true"'),
    ("y", "Real", _OUTPUT, ""),
    ("tau", "Real", 'causality="calculatedParameter" variability="fixed"', ""),
    ("g", "Real", 'variability="constant"', 'start="9.81"'),
    ("ignored", "Real", _FIXED, 'start="1" min="1" max="1"'),
    ("h", "Real", f'{_OUTPUT} initial="exact"', 'start="1"'),
    ("der(h)", "Real", "", 'derivative="{h}"'),
    ("v", "Real", 'initial="exact"', 'start="0"'),
    ("der(v)", "Real", "", 'derivative="{v}"'),
    ("e", "Real", _FIXED, 'start="0.8" min="0.5" max="0.95"'),
    ("guess", "Real", 'initial="approx"', 'start="0"'),
    ("n", "Integer", _FIXED, 'start="1" min="1" max="5"'),
    ("fault", "Enumeration", _FIXED, 'start="1" declaredType="Fault"'),
    ("bounces", "Integer", _DISCRETE, ""),
    ("ticks", "Integer", _DISCRETE, ""),
    ("doubled", "Boolean", _FIXED, 'start="false"'),
    ("on", "Boolean", 'causality="input" variability="discrete"', 'start="true"'),
]
_ITEMS = "".join(f'<Item name="{name}" value="{i}"/>' for i, name in enumerate(FAULTS, 1))
_UNITS = """<UnitDefinitions><Unit name="1/s"/><Unit name="K">
<DisplayUnit name="degF" factor="1.8" offset="-459.67"/></Unit></UnitDefinitions>"""
_EXPERIMENT = '<DefaultExperiment startTime="0" stopTime="4"/>'


def compiled(folder, version):
    """The library, against the FMI headers that FMPy carries."""
    library = folder / f"plant{version}{fmpy.sharedLibraryExtension}"
    headers, source = Path(fmpy.__file__).parent / "c-code", Path(__file__).with_name("plant.c")
    # The standard wants every function to be there, also those that are never called.
    names = re.findall(
        r"#define (fmi\d\w+) +fmi\dFullName", (headers / f"fmi{version}Functions.h").read_text()
    )
    stubs = folder / f"stubs{version}.c"
    stubs.write_text("".join(f"__attribute__((weak)) int {n}() {{ return 3; }}\n" for n in names))
    flags = ["-shared", "-fPIC", "-w", f"-DFMI={version}", f"-I{headers}"]
    subprocess.run(["cc", *flags, source, stubs, "-o", library, "-lm"], check=True)
    return library


def pack(path, library, version, interface, edits=(), platform=None):
    """Write an FMU. `edits` are replacements in its description."""
    steps = ' canHandleVariableCommunicationStepSize="true"' * (interface == "CoSimulation")
    steps += ' needsCompletedIntegratorStep="true"' * (version == 3 and not steps)
    text = (_fmi2 if version == 2 else _fmi3)(f'<{interface} modelIdentifier="plant"{steps}/>')
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", text)
        archive.write(library, f"binaries/{platform}/plant{library.suffix}")
    return path


def _fmi2(interface):
    index = {name: i for i, (name, *_) in enumerate(_VARIABLES, 1)}
    variables = "\n".join(
        f'<ScalarVariable name="{name}" valueReference="{index[name] - 1}" {what}>'
        f"<{kind} {keys.format_map(index)}/></ScalarVariable>"
        for name, kind, what, keys in _VARIABLES
    )
    outputs, derivatives = (
        "".join(f'<Unknown index="{index[name]}"/>' for name in names.split())
        for names in ("x y h bounces ticks", "der(x) der(h) der(v)")
    )
    return f"""<fmiModelDescription fmiVersion="2.0" modelName="Plant" guid="1"
numberOfEventIndicators="1">{interface}{_UNITS}<TypeDefinitions>
<SimpleType name="Temperature"><Real unit="K" min="0"/></SimpleType>
<SimpleType name="Fault"><Enumeration>{_ITEMS}</Enumeration></SimpleType></TypeDefinitions>
{_EXPERIMENT}<ModelVariables>{variables}
<ScalarVariable name="rate" valueReference="3" variability="fixed"><Real/></ScalarVariable>
</ModelVariables><ModelStructure><Outputs>{outputs}</Outputs>
<Derivatives>{derivatives}</Derivatives></ModelStructure></fmiModelDescription>"""


def _fmi3(interface):
    index = {name: i for i, (name, *_) in enumerate(_VARIABLES)}
    kinds = {"Real": "Float64", "Integer": "Int32"}
    variables = "\n".join(
        f'<{kinds.get(kind, kind)} name="{name}" valueReference="{index[name]}" {what} '
        f"{keys.format_map(index)}>"
        + '<Alias name="rate"/>' * (name == "k")
        + f"</{kinds.get(kind, kind)}>"
        for name, kind, what, keys in _VARIABLES
    )
    outputs, derivatives = (
        "".join(f'<{tag} valueReference="{index[name]}"/>' for name in names.split())
        for tag, names in [
            ("Output", "x y h bounces ticks"),
            ("ContinuousStateDerivative", "der(x) der(h) der(v)"),
        ]
    )
    sized = '<Dimension valueReference="23"/></Float64>'
    return f"""<fmiModelDescription fmiVersion="3.0" modelName="Plant" instantiationToken="1">
{interface}{_UNITS}<TypeDefinitions><Float64Type name="Temperature" unit="K" min="0"/>
<EnumerationType name="Fault">{_ITEMS}</EnumerationType></TypeDefinitions>
{_EXPERIMENT}<ModelVariables>{variables}
<UInt64 name="size" valueReference="23" causality="structuralParameter" start="2" max="8"/>
<Float64 name="weights" valueReference="24" {_FIXED} start="1 1">{sized}
<Float64 name="powers" valueReference="25" {_OUTPUT}>{sized}
<Float64 name="indicator" valueReference="26"/>
</ModelVariables><ModelStructure>{outputs}<Output valueReference="25"/>{derivatives}
<EventIndicator valueReference="26"/></ModelStructure></fmiModelDescription>"""
