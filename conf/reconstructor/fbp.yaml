_target_: tomocal.reconstructors.Fbp
