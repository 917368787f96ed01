/* Opens and evaluates damaged copies of an exported model, for the sanitizers to watch:
 *
 *     damaged_exports MODEL WORDS ROUNDS POINTS
 *
 * Each of the first WORDS words is set to values around its own and to extremes; ROUNDS copies then have several words
 * changed at random. All get a valid checksum. POINTS holds rows of doubles: spectral, kx, ky and the parameters.
 * It prints how many copies were refused and how many were opened.
 */
#include "fastrwa_exported.c"

enum { COUNT = 40, MOST_BYTES = 1 << 22 };
static double given[3][COUNT], parameters[COUNT * MOST_COORDINATES], out[COUNT * 16];
static unsigned char original[MOST_BYTES];
static long refused, opened;

static uint64_t next_random(void)
{
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return state >> 33;
}

static void put(unsigned char *bytes, size_t word, uint64_t value)
{
    for (int i = 0; i < WORD; i++) bytes[word * WORD + i] = (unsigned char)(value >> 8 * i);
}

/* Takes over `bytes`, which were allocated to their exact size so that a read beyond them shows. */
static void try_copy(unsigned char *bytes, size_t size)
{
    fastrwa_exported *model;
    if (size >= HEAD_BYTES) put(bytes, 3, size), put(bytes, 2, crc32_of(bytes + CHECKED_FROM, size - CHECKED_FROM));
    const int error = fastrwa_exported_from_bytes(bytes, size, &model);
    free(bytes);
    if (error ? model != NULL : model == NULL) abort();
    refused += error != 0, opened += error == 0;
    for (int p = 0; model && p < fastrwa_exported_parameters(model); p++)
        if (strlen(fastrwa_exported_parameter(model, p, out)) > size) abort();
    for (int side = 0; model && side < 2; side++) {
        fastrwa_exported_efficiencies(model, side, COUNT, given[0], given[1], given[2], parameters, out);
        fastrwa_exported_amplitudes(model, side, 1, given[0], given[1], given[2], parameters, 0, 0, out);
    }
    fastrwa_exported_close(model);
}

static unsigned char *copy_of(size_t size) { return memcpy(malloc(size + !size), original, size); }

static uint64_t changed(size_t word, uint64_t how)
{
    const uint64_t own = little_endian(original + word * WORD);
    const uint64_t values[] = {own + 1, own - 1, own + 4, 0, (uint64_t)-1, 200, INT32_MAX, 0x7FE0000000000000u};
    return values[how % 8];
}

int main(int argc, char **argv)
{
    FILE *file = argc == 5 ? fopen(argv[1], "rb") : NULL, *points = file ? fopen(argv[4], "rb") : NULL;
    fastrwa_exported *model;
    if (!points || fastrwa_exported_open(argv[1], &model)) return 2;
    const size_t size = fread(original, 1, MOST_BYTES, file), words = (size_t)atol(argv[2]);
    const size_t columns = (size_t)fastrwa_exported_parameters(model);
    for (size_t i = 0; i < COUNT; i++) {
        for (int j = 0; j < 3; j++)
            if (fread(&given[j][i], WORD, 1, points) != 1) return 2;
        if (fread(parameters + i * columns, WORD, columns, points) != columns) return 2;
    }
    if (fastrwa_exported_efficiencies(model, 0, COUNT, given[0], given[1], given[2], parameters, out) != COUNT)
        return 3;
    fastrwa_exported_close(model);
    fclose(file), fclose(points);

    for (size_t word = 0; word < words; word++)
        for (uint64_t how = 0; how < 8; how++) {
            unsigned char *bytes = copy_of(size);
            put(bytes, word, changed(word, how));
            try_copy(bytes, size);
        }
    for (long round = atol(argv[3]); round > 0; round--) {
        const size_t length = round % 8 ? size : next_random() % (round % 16 ? size : 400);
        unsigned char *bytes = copy_of(length);
        for (uint64_t changes = 2 + next_random() % 3; changes > 0 && length == size; changes--) {
            const size_t word = next_random() % words;
            put(bytes, word, changed(word, next_random()));
        }
        try_copy(bytes, length);
    }
    printf("%ld %ld\n", refused, opened);
    return 0;
}
