from finsec_sionna import backend

backend.load()  # before a test imports Keras
