from pathlib import Path

import pandas as pd

FROM_R = Path(__file__).parent / "from_r"
PANEL = pd.read_csv(FROM_R / "data.csv")
