"""Private readers that turn files and DataFrames into quotes, positions and other inputs."""
