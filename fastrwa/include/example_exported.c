/* A program with no Python, which prints a spectrum at normal incidence from a file of fastrwa.embed.export:
 *
 *     cc -std=c99 -O2 example_exported.c fastrwa_exported.c -lm -o example
 *     ./example MODEL [PARAMETER...]
 */
#include <stdio.h>
#include <stdlib.h>

#include "fastrwa_exported.h"

enum { POINTS = 11, MOST_PARAMETERS = 8 };

int main(int argc, char **argv)
{
    fastrwa_exported *model;
    const int error = fastrwa_exported_open(argc > 1 ? argv[1] : "", &model);
    if (error) {
        fprintf(stderr, "usage: example MODEL [PARAMETER...]: %s\n", fastrwa_exported_message(error));
        return 2;
    }
    const int count = fastrwa_exported_parameters(model);
    double range[2], spectral[POINTS], k[POINTS] = {0}, parameters[POINTS * MOST_PARAMETERS], out[POINTS][4];
    if (argc - 2 != count || count > MOST_PARAMETERS) {
        for (int p = 0; p < count; p++) {
            const char *name = fastrwa_exported_parameter(model, p, range);
            fprintf(stderr, "give %s, from %g to %g\n", name, range[0], range[1]);
        }
        fastrwa_exported_close(model);
        return 2;
    }
    fastrwa_exported_axis(model, range);
    for (int i = 0; i < POINTS; i++) {
        spectral[i] = range[0] + (range[1] - range[0]) * i / (POINTS - 1);
        for (int p = 0; p < count; p++) parameters[i * count + p] = atof(argv[2 + p]);
    }
    const int64_t good = fastrwa_exported_efficiencies(model, FASTRWA_COVER, POINTS, spectral, k, k, parameters, *out);
    fastrwa_exported_close(model);
    if (good < POINTS) {
        fprintf(stderr, "%s\n", good < 0 ? fastrwa_exported_message((int)good) : "some points are outside the model");
        return 3;
    }
    printf("spectral Rs Rp Ts Tp\n");
    for (int i = 0; i < POINTS; i++)
        printf("%.15g %.15g %.15g %.15g %.15g\n", spectral[i], out[i][0], out[i][1], out[i][2], out[i][3]);
    return 0;
}
