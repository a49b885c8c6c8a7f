"""`irsjax survey` as an absl program. Run it with --help for its flags."""

from irsjax.commands.main import launch

if __name__ == "__main__":
    launch("survey")
