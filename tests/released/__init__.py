"""Files and names of release 8153400. Nothing here is ever written again by a later release."""
