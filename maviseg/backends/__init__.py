"""The stages as operators, and a module or folder for each `backend=`."""
