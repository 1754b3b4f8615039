"""What a config file may say (`schema` and its parts), and reading one (`load`)."""
