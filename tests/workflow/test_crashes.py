import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_the_coordinator_killed_at_20_moments_loses_nothing(tmp_path):
    script = Path(__file__).with_name("killing.py")
    ended = subprocess.run([sys.executable, script, "20"], cwd=tmp_path, capture_output=True, timeout=600)
    assert ended.returncode == 0, ended.stderr.decode()[-3000:]
    kills = [json.loads(line) for line in ended.stdout.splitlines()]
    assert len(kills) == 20
    assert len({kill["tasks kept"] for kill in kills}) > 3
    assert any(kill["checkpoints used"] for kill in kills)
