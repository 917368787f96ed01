/* A C program that loads a saved model and evaluates it:  example MODEL.h5 KX KY ENERGY...
 *
 *     cc example.c -o example $(python3-config --includes) $(python3-config --ldflags --embed)
 *
 * At run time it needs that Python's library, and the first python3 on PATH must have fastrwa installed.
 */
#include <Python.h>
#include <stdio.h>
#include <stdlib.h>

#include "fastrwa.h"

/* A new reference to fastrwa.embed.CModel(fastrwa.load(path)), or NULL. */
static PyObject *open_model(const char *path)
{
    PyObject *names = Py_BuildValue("{sN}", "path", PyUnicode_DecodeFSDefault(path));
    const char *code = "import fastrwa.embed\nowner = fastrwa.embed.CModel(fastrwa.load(path))";
    PyObject *ran = names ? PyRun_String(code, Py_file_input, names, names) : NULL;
    PyObject *owner = ran ? PyMapping_GetItemString(names, "owner") : NULL;
    Py_XDECREF(ran);
    Py_XDECREF(names);
    return owner;
}

int main(int argc, char **argv)
{
    if (argc < 5) {
        fprintf(stderr, "usage: %s MODEL.h5 KX KY ENERGY...\n", argv[0]);
        return 2;
    }
    Py_Initialize();
    PyObject *owner = open_model(argv[1]);
    PyObject *address = owner ? PyObject_GetAttrString(owner, "address") : NULL;
    if (!address) {
        PyErr_Print();
        return 1;
    }
    const fastrwa_model *model = PyLong_AsVoidPtr(address);
    Py_DECREF(address);
    if (model->abi != FASTRWA_ABI) {
        fprintf(stderr, "compile this program again with the fastrwa.h that is installed\n");
        return 1;
    }

    /* From here on no Python is involved, so the GIL is given up. */
    PyThreadState *python = PyEval_SaveThread();
    int status = 0;
    const double kx = atof(argv[2]), ky = atof(argv[3]);
    printf("energy Rs Tp Re(r_ps) Im(r_ps)\n");
    for (int i = 4; i < argc; i++) {
        const double energy = atof(argv[i]);
        double power[4], jones[2][2][2][2];
        if (fastrwa_efficiencies(model, 1, &energy, &kx, &ky, power) != 1 ||
            fastrwa_amplitudes(model, 1, &energy, &kx, &ky, 0, 0, (double *)jones) != 1) {
            fprintf(stderr, "%g eV is outside the model\n", energy);
            status = 3;
            continue;
        }
        printf("%.12g %.12g %.12g %.12g %.12g\n", energy, power[FASTRWA_RS], power[FASTRWA_TP], jones[0][1][0][0],
               jones[0][1][0][1]);
    }
    PyEval_RestoreThread(python);

    Py_DECREF(owner);
    return Py_FinalizeEx() < 0 ? 1 : status;
}
