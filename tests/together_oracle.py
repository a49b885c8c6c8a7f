"""WMMSE as Shi et al. state it, with a search for the power's multiplier. Beamformers are rows."""

import numpy as np


def rates(rows, w, noise=1.0):
    heard = abs(np.einsum("sum,sjm->suj", np.asarray(rows, complex), np.asarray(w, complex))) ** 2
    others = (heard * (1 - np.eye(heard.shape[1]))).sum(axis=2)
    return np.log1p(np.einsum("suu->su", heard) / (others + noise)) / np.log(2)


def textbook_wmmse(rows, weights, iterations=100, w=None):
    h = np.asarray(rows, complex)
    users, adjoint = h.shape[1], h.conj().swapaxes(1, 2)
    if w is None:
        w = np.linalg.solve(h @ adjoint + users * np.eye(users), h).conj()
        w /= np.linalg.norm(w, axis=(1, 2), keepdims=True)
    for _ in range(iterations):
        heard = h @ w.swapaxes(1, 2)
        own = np.einsum("suu->su", heard)
        receiver = own / ((abs(heard) ** 2).sum(axis=2) + 1)
        weight = weights / (1 - (receiver.conj() * own).real)
        values, vectors = np.linalg.eigh(adjoint * (weight * abs(receiver) ** 2)[:, None] @ h)
        right = vectors.conj().swapaxes(1, 2) @ adjoint * (weight * receiver)[:, None]
        sizes = (abs(right) ** 2).sum(axis=2)
        low, high = np.zeros(len(h)), np.sqrt(sizes.sum(axis=1))
        for _ in range(36):
            middle = (low + high) / 2
            over = (sizes / (values + middle[:, None]) ** 2).sum(axis=1) > 1
            low, high = np.where(over, middle, low), np.where(over, high, middle)
        w = (vectors @ (right / (values + high[:, None])[..., None])).swapaxes(1, 2)
    return w
