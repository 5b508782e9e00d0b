"""Put the start-up hook at the top of site-packages. The metadata is in setup.cfg."""

from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

STARTUP_FILES = {
    "hook.py": "_pyomo_acp_hook.py",
    "pyomo_acp_hook.pth": "pyomo_acp_hook.pth",
    "pyomo_acp_hook.start": "pyomo_acp_hook.start",
}


class BuildWithHook(build_py):
    def run(self) -> None:
        super().run()
        # An editable wheel takes nothing from build_lib.
        root = self.get_finalized_command("install").install_lib if self.editable_mode else self.build_lib
        for source, target in STARTUP_FILES.items():
            self.copy_file(str(Path("pyomo_acp", "startup", source)), str(Path(root, target)))


setup(cmdclass={"build_py": BuildWithHook})
