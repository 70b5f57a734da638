"""Draw docs/images/demo.png with the report's own code, from the demo run on to t = 40.

sifrk-mpi run demo --set time.end=40 --set 'output.snapshots=[4, 10]' --out runs/picture
python scripts/figures/readme_picture.py runs/picture
"""

import sys
from io import BytesIO
from pathlib import Path

from PIL import Image

from sifrk_mpi.output.results import open_results
from sifrk_mpi.report.pictures import MUTED, interface_figure, read_volume, saved

SIDE = 400

results = open_results(sys.argv[1])
strip = Image.new("RGB", (3 * SIDE, SIDE))
for place, index in enumerate((-3, -2, -1)):
    volume = read_volume(results.snapshot(index))
    figure = interface_figure(volume, results.grid, results.summary["bounds"], 1, 2 * SIDE)
    figure.text(0.1, 0.9, f"t = {results.times[index]:g}", color=MUTED, fontsize=18)
    strip.paste(Image.open(BytesIO(saved(figure, "png"))).reduce(2), (place * SIDE, 0))
strip.quantize().save(Path(__file__).parents[2] / "docs/images/demo.png", optimize=True)
