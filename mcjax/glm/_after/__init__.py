"""What is asked of a regression after its fit. It is all done on the host, through `Fitted`."""
