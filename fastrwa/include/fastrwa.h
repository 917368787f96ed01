/* Evaluating a fastrwa model from C or C++.
 *
 * There is no library to link. Numba makes the machine code inside a Python process, so the calling process must
 * hold a live Python interpreter with fastrwa installed. There, fastrwa.embed.CModel(model).address is a pointer to
 * a fastrwa_model, which is valid for as long as that object lives. For a program with no Python, see
 * fastrwa_exported.h.
 *
 * The functions neither take nor need the GIL, and any number of threads may call them at once.
 * `spectral` is in eV unless the CModel was given another axis; kx and ky are in rad/um.
 * Each returns the number of points that have values. Anything less than `count` means that points are outside
 * the model's range or beyond the light line, or that the order is not among the harmonics. Those are NaN.
 */
#ifndef FASTRWA_H
#define FASTRWA_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define FASTRWA_ABI 1

typedef struct fastrwa_model {
    int64_t abi; /* must equal FASTRWA_ABI */
    const double *data;
    int64_t size;
    int64_t (*evaluate)(const double *data, int64_t size, int64_t count, const double *spectral, const double *kx,
                        const double *ky, const int64_t *order, int64_t amplitudes, double *out);
} fastrwa_model;

enum { FASTRWA_RS, FASTRWA_RP, FASTRWA_TS, FASTRWA_TP };

/* out[count][4]: the total reflectance and transmittance for s and p, in the order of the names above. */
static inline int64_t fastrwa_efficiencies(const fastrwa_model *model, int64_t count, const double *spectral,
                                           const double *kx, const double *ky, double *out)
{
    const int64_t unused[2] = {0, 0};
    return model->evaluate(model->data, model->size, count, spectral, kx, ky, unused, 0, out);
}

/* out[count][reflected, transmitted][outgoing s, p][incident s, p][real, imaginary]: 16 numbers a point.
 * They are the amplitudes of the order (m, n), whose squared moduli are efficiencies. */
static inline int64_t fastrwa_amplitudes(const fastrwa_model *model, int64_t count, const double *spectral,
                                         const double *kx, const double *ky, int64_t m, int64_t n, double *out)
{
    const int64_t order[2] = {m, n};
    return model->evaluate(model->data, model->size, count, spectral, kx, ky, order, 1, out);
}

/* The same for a model over structural parameters: parameters[count][columns], in the order of Model.parameters.
 * If the model has not `columns` of them, every point is NaN. */
static inline int64_t fastrwa_efficiencies_with(const fastrwa_model *model, int64_t count, const double *spectral,
                                                const double *kx, const double *ky, const double *parameters,
                                                int64_t columns, double *out)
{
    const int64_t request[4] = {0, 0, columns, (int64_t)(intptr_t)parameters};
    return model->evaluate(model->data, model->size, count, spectral, kx, ky, request, 2, out);
}

static inline int64_t fastrwa_amplitudes_with(const fastrwa_model *model, int64_t count, const double *spectral,
                                              const double *kx, const double *ky, const double *parameters,
                                              int64_t columns, int64_t m, int64_t n, double *out)
{
    const int64_t request[4] = {m, n, columns, (int64_t)(intptr_t)parameters};
    return model->evaluate(model->data, model->size, count, spectral, kx, ky, request, 3, out);
}

#ifdef __cplusplus
}
#endif

#endif
