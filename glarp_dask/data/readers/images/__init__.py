"""Brain images: NIfTI, CIFTI and GIFTI files in, and maps back out."""
