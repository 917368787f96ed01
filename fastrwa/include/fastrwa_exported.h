/* Evaluating an exported fastrwa model from C, C++ or Fortran, with no Python.
 *
 * fastrwa.embed.export(model, path) writes the file. Compile fastrwa_exported.c with your program:
 *
 *     cc -std=c99 -O2 program.c fastrwa_exported.c -lm
 *
 * An open model is never changed and there is no global state, so any number of threads may evaluate one at once.
 */
#ifndef FASTRWA_EXPORTED_H
#define FASTRWA_EXPORTED_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct fastrwa_exported fastrwa_exported;

/* Every error is negative. */
enum {
    FASTRWA_OK = 0,
    FASTRWA_UNREADABLE = -1,    /* the file cannot be opened or read */
    FASTRWA_FOREIGN = -2,       /* it is not an exported model */
    FASTRWA_OTHER_VERSION = -3, /* it needs the fastrwa_exported.c of the release that wrote it */
    FASTRWA_DAMAGED = -4,       /* its size or its checksum is wrong, or its parts do not fit each other */
    FASTRWA_NO_MEMORY = -5,
    FASTRWA_BAD_ARGUMENT = -6, /* a null pointer, a negative count, or a side that does not exist */
    FASTRWA_NO_SUCH_ORDER = -7 /* the order is not among the harmonics that the model's solver kept */
};
enum { FASTRWA_COVER, FASTRWA_SUBSTRATE };
enum { FASTRWA_ENERGY, FASTRWA_WAVELENGTH, FASTRWA_FREQUENCY }; /* in eV, um and 1/um */

/* These return FASTRWA_OK, or an error and a null *model. The bytes are not needed afterwards. */
int fastrwa_exported_open(const char *path, fastrwa_exported **model);
int fastrwa_exported_from_bytes(const void *bytes, size_t size, fastrwa_exported **model);
void fastrwa_exported_close(fastrwa_exported *model);

/* The cause of an error and its remedy. */
const char *fastrwa_exported_message(int error);

/* The spectral axis that the model takes. Fills `range` with its ends, unless that is null. */
int fastrwa_exported_axis(const fastrwa_exported *model, double range[2]);

/* How many structural parameters each point needs. */
int fastrwa_exported_parameters(const fastrwa_exported *model);

/* The name of one of them in UTF-8, or null if there is no such index. Fills `range` as above. */
const char *fastrwa_exported_parameter(const fastrwa_exported *model, int index, double range[2]);

/* The next two evaluate `count` points, for light from `side`. Many points in one call are much cheaper.
 *
 * spectral[count], kx[count], ky[count]: the wavevector is in rad/um. At k = 0, s is along y.
 * parameters[count][fastrwa_exported_parameters(model)]: may be null if the model has none.
 *
 * They return how many points have values, or an error. A point outside the model's ranges or beyond the light line
 * is NaN. */

/* out[count][4]: the total reflectance for s and for p, and then the transmittance for s and for p. */
int64_t fastrwa_exported_efficiencies(const fastrwa_exported *model, int side, int64_t count, const double *spectral,
                                      const double *kx, const double *ky, const double *parameters, double *out);

/* out[count][reflected, transmitted][outgoing s, p][incident s, p][real, imaginary]: 16 numbers a point.
 * They are the amplitudes of the order (m, n), whose squared moduli are efficiencies. */
int64_t fastrwa_exported_amplitudes(const fastrwa_exported *model, int side, int64_t count, const double *spectral,
                                    const double *kx, const double *ky, const double *parameters, int m, int n,
                                    double *out);

#ifdef __cplusplus
}
#endif

#endif
