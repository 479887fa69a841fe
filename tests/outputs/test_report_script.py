import re
from collections import Counter
from importlib import resources

from patchsim_bayes.outputs.report.assets import script

DECLARATION = re.compile(r"^(?:export )?(?:async )?(?:function|class|const|let) (\w+)", re.MULTILINE)


def test_the_joined_script_declares_every_modules_names_once():
    files = resources.files("patchsim_bayes.outputs.report").joinpath("html").iterdir()
    modules = [file.read_text("utf-8") for file in files if file.name.endswith(".js")]
    names = {name for module in modules for name in DECLARATION.findall(module)}
    assert "MapView" in names and Counter(DECLARATION.findall(script())) == Counter(names)
