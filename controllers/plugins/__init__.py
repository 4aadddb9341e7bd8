"""From a name to a controller: options, users' files and fitted files."""
