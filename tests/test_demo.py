import subprocess
import sys

import matplotlib.image


def test_demo_prints_both_tables_and_saves_figure(tmp_path):
    command = [sys.executable, "-m", "control_smc"]
    result = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    assert "DesignWarning" not in result.stderr
    names = [line.split()[0] for line in result.stdout.splitlines() if "  " in line.strip()]
    for name in ("M1", "M2", "MM1", "MM2", "LQR"):
        assert names.count(name) == 2
    assert matplotlib.image.imread(tmp_path / "control_smc_demo.png").std() > 0.05
