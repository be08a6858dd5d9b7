"""All that is not mathematics: checks, errors, files, parallel work, plots and the compiler."""
