"""The stages as operators, their argument checks, and a module for each `backend=`."""
