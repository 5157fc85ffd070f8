"""Reading and writing users' files: safe writing, photographs, class lists and drawing."""
