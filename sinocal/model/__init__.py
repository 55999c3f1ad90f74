"""The values that pass between the stages."""

from sinocal.model.centres import UNASSIGNED, Centres
from sinocal.model.detections import Detections, Tracks, lay_out
from sinocal.model.detector import Detector
from sinocal.model.hypothesis import Cause, Failure, Hypothesis, Images, NoFitError
from sinocal.model.options import Freedom, Options
from sinocal.model.reading import Reading
from sinocal.model.record import (
    Attempt,
    Convention,
    Decision,
    Markers,
    RangeCondition,
    Record,
    pitch_error_px,
    view_magnification,
    view_tilt_deg,
)
from sinocal.model.rig import LAYOUTS, Rig
from sinocal.model.scan import LARGEST_ATTENUATION, Exposure, Instrument, Scan, Stored, mean_of_trusted
from sinocal.model.trajectory import Misreading, Trajectory
