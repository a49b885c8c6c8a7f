"""Reading and writing: scenario, design, channel and pattern files."""
