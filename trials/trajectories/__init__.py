"""Random scans on any trajectory, with or without balls, and what a calibration of one would do to a reconstruction."""

from trials.trajectories.judging import Judgement, blur_and_distortion, judged, start_blur_px
from trials.trajectories.kinds import KINDS, case
from trials.trajectories.scan import Case
from trials.trajectories.sweep import sweep_case
