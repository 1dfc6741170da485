"""From a recording and its baseline to an answer: calibration, picture and lesion."""
