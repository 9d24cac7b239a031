"""Small MATLAB workspaces, written by scipy."""

import numpy as np
import scipy.io
import scipy.sparse

A = np.array([[[0.9, 0], [0.5, 1.5]], [[1.1, 1], [0, 0.8]]])
B = np.array([[[2], [1]], [[0], [1]]], np.uint8)


def cell(items, shape=(1, -1)):
    array = np.empty(len(items), object)
    for j, item in enumerate(items):
        array[j] = item
    return array.reshape(shape)


def pages(stack):
    return np.moveaxis(stack, 0, -1)


def mat(tmp_path, variables, **options):
    scipy.io.savemat(tmp_path / "a.mat", variables, **options)
    return tmp_path / "a.mat"
