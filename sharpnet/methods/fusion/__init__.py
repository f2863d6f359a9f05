"""Methods of the form interpolation plus gain times detail."""
