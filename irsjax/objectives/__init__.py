"""What the phases are chosen to maximise: exactly, and as a mini-batch estimate."""
