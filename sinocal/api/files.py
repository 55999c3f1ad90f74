"""The files that each verb may write, with its main one first. It imports nothing, since the command needs it."""

SOLVE_FILES = ("calibration.json", "views.csv", "report.html")
CALIBRATE_FILES = ("calibration.json", "views.csv", "centres.csv", "markers.png", "alignment.png", "report.html")
DETECT_FILES = ("centres.csv", "markers.png")
SIMULATE_FILES = ("truth.json", "truth.csv", "markers.csv", "scan.tif", "rig.toml", "start.txt")
ALIGN_FILES = ("aligned.tif", "angles.txt", "sources.txt", "aligned.json")
RECONSTRUCT_FILES = ("slice.tif", "before-and-after.png")
