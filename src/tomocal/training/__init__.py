"""Training the Unet that serves as the reconstruction method G."""
