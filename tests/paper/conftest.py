import sys
from pathlib import Path

# The studies import their neighbours, as scripts run from that folder can.
sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "examples" / "paper"))
