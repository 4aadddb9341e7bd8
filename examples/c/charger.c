/* A charging controller as it might run in a BMS. `charger.py` scores it.
 *
 * It changes the current in proportion to the distance from the nearest limit. All its state is in one
 * struct, which the caller owns.
 *
 * Build it with: cc -O2 -shared -fPIC charger.c -o charger.so -lm
 */

#include <math.h>

#define VOLTAGE_MARGIN_V 0.005
#define VOLTAGE_GAIN_C_PER_V 4.0
#define TEMPERATURE_GAIN_C_PER_K 1.0
/* About the current that holds the cell at its temperature limit. */
#define HOLDING_C_RATE 1.0

typedef struct {
    double max_c_rate;
    double max_slew_c_rate;
    double max_voltage_v;
    double max_temperature_c;
    /* What each loop asked for in the latest step. */
    double voltage_loop_c_rate;
    double temperature_loop_c_rate;
} Charger;

static double clamp(double value, double low, double high) {
    return fmin(fmax(value, low), high);
}

/* Return the next C-rate, given the readings and the C-rate of the step that has just ended. */
double charger_step(Charger *charger, double voltage_v, double temperature_c, double c_rate) {
    double below_v = charger->max_voltage_v - VOLTAGE_MARGIN_V - voltage_v;
    double below_k = charger->max_temperature_c - temperature_c;
    charger->voltage_loop_c_rate = c_rate + VOLTAGE_GAIN_C_PER_V * below_v;
    charger->temperature_loop_c_rate = HOLDING_C_RATE + TEMPERATURE_GAIN_C_PER_K * below_k;

    double wanted = fmin(charger->voltage_loop_c_rate, charger->temperature_loop_c_rate);
    wanted = clamp(wanted, c_rate - charger->max_slew_c_rate, c_rate + charger->max_slew_c_rate);
    return clamp(wanted, 0.0, charger->max_c_rate);
}
