# A measured cone beam whose object rises as it turns. Without `rise`, the fit finds it.
defaults:
  - cone
  - _self_

beam: helical
