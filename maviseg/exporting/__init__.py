"""Writing a folder of masks in the formats that trainers and labelling tools read."""
