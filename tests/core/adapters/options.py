"""Each library's constructor and ``fit`` options, by what becomes of them.

read: it changes the claim, the rows or the dependence, and the adapter reads it, or warns of it or
refuses it by name.
not kept: the fitted model has no record of it, so the user passes it again; the manual says so.
harmless: it changes only how the estimate is found, shown or stored, or the shape of a black box.
"""

OPTIONS = {
    "sklearn": {
        "read": """
            C X Xy Y alpha class_prior class_weight criterion cv epsilon estimator estimators
            final_estimator fit_intercept fit_prior func inverse_func kernel link loss metric
            penalty power priors quantile refit regressor strategy transformer y
        """,
        "not kept": """
            sample_weight
        """,
        "harmless": """
            Cs X_val activation algorithm alpha_1 alpha_2 alpha_init alpha_per_target alphas
            average batch_size beta_1 beta_2 binarize bootstrap bootstrap_features break_ties
            cache_size categorical_features ccp_alpha chain_method check_input check_inverse
            code_size coef0 coef_init compute_score constant copy copy_X copy_X_train
            covariance_estimator decision_function_shape degree dual early_stopping ensemble eps
            eta0 fit_path flatten_transform force_alpha gamma gcv_mode hidden_layer_sizes
            increasing init interaction_cst intercept_init intercept_scaling is_data_valid
            is_model_valid jitter k_best kernel_params l1_ratio l1_ratios l2_regularization
            lambda_1 lambda_2 lambda_init leaf_size learning_rate learning_rate_init max_bins
            max_depth max_features max_fun max_iter max_iter_predict max_leaf_nodes max_n_alphas
            max_samples max_skips max_subpopulation max_trials method metric_params
            min_categories min_impurity_decrease min_samples min_samples_leaf min_samples_split
            min_weight_fraction_leaf momentum monitor monotonic_cst multi_class n_components
            n_estimators n_iter_no_change n_jobs n_neighbors n_nonzero_coefs n_restarts_optimizer
            n_subsamples n_targets nesterovs_momentum noise_variance norm normalize_y nu oob_score
            optimizer order out_of_bounds outlier_label p passthrough pos_label positive power_t
            precompute probability radius random_state reg_param residual_threshold
            response_method sample_weight_val scale scoring selection shrink_threshold shrinkage
            shrinking shuffle solver solver_options splitter stack_method stop_n_inliers
            stop_probability stop_score store_covariance store_cv_results subsample threshold
            threshold_lambda thresholds tol use_legacy_attributes validation_fraction
            var_smoothing verbose voting warm_start weights y_max y_min y_val
        """,
    },
    # Those that scikit-learn has since removed.
    "sklearn 1.6": {"read": "base_estimator", "harmless": "n_alphas store_cv_values"},
    "statsmodels": {
        "read": """
            M alpha constraint constraints cov_kwds cov_type data distr drop_cols endog exog
            exog_infl exposure family formula freq_weights groups hasconst inflation
            loglike_method missing offset p q scale subset var_weights weights
        """,
        "harmless": """
            L1_wt auto_trim_tol bandwidth callback check_rank conv cov cov_struct ctol
            ddof_scale dep_data disp eps first_dep_update full_output kernel max_iter
            max_start_irls maxiter method opt_method optim_kwds_prelim p_tol params_niter pen_wt
            profile_scale qc_tol refit retall scad_param scale_est scaling_factor size_trim_tol
            start_params start_scale time tol trim_mode update_assoc update_dep update_scale use_t
            use_transparams vcov ztol ceps cov_pen do_cg exog_re exog_vc fe_pen free maxit niter_sa
            ptol re_formula reml use_sparse use_sqrt vc_formula
        """,
    },
    "pyfixest": {
        "read": """
            context data drop_intercept fixef_rm fml offset vcov vcov_kwargs weights weights_type
        """,
        "refused": """
            fsplit lean split store_data use_compression
        """,
        "harmless": """
            collin_tol copy_data demeaner demeaner_backend fixef_maxiter fixef_tol iwls_maxiter
            iwls_tol reps seed separation_check solver ssc
        """,
    },
    "linearmodels": {
        "read": """
            absorb data dependent drop_absorbed entity_effects exog formula other_effects singletons
            time_effects weights
        """,
        "refused": """
            interactions
        """,
        "not kept": """
            cov_type
        """,
        "harmless": """
            absorb_options auto_df check_rank count_effects debiased low_memory lsmr_options method
            small_sample use_cache use_lsdv use_lsmr
        """,
    },
    "glum": {
        "read": """
            X alpha alpha_search cat_missing_method drop_first family fit_intercept formula link y
        """,
        "not kept": """
            clusters offset sample_weight
        """,
        "harmless": """
            A_ineq P1 P2 alphas b_ineq cat_missing_name categorical_format check_input context
            copy_X cv expected_information force_all_finite gradient_tol hessian_approx
            interaction_separator l1_ratio lower_bounds max_inner_iter max_iter min_alpha
            min_alpha_ratio monotonic_constraints n_alphas n_jobs random_state robust
            scale_predictors selection solver start_params step_size_tol store_covariance_matrix
            upper_bounds verbose warm_start weights_sum
        """,
    },
    "pygam": {
        "read": """
            X distribution expectile fit_intercept link scale terms y
        """,
        "not kept": """
            exposure weights
        """,
        "harmless": """
            callbacks max_iter tol verbose
        """,
    },
    "lightgbm": {
        "read": """
            X class_weight objective y
        """,
        "not kept": """
            init_score sample_weight
        """,
        "harmless": """
            boosting_type callbacks categorical_feature colsample_bytree eval_X eval_class_weight
            eval_init_score eval_metric eval_names eval_sample_weight eval_set eval_y feature_name
            importance_type init_model learning_rate max_depth min_child_samples min_child_weight
            min_split_gain n_estimators n_jobs num_leaves random_state reg_alpha reg_lambda
            subsample subsample_for_bin subsample_freq
        """,
    },
    "lightgbm keywords": {
        "read": """
            alpha is_unbalance neg_bagging_fraction num_class objective pos_bagging_fraction
            predict_contrib predict_leaf_index predict_raw_score reg_sqrt scale_pos_weight sigmoid
            tweedie_variance_power
        """,
        "harmless": """
            auc_mu_weights bagging_by_query bagging_fraction bagging_freq bagging_seed
            bin_construct_sample_cnt boost_from_average boosting cat_l2 cat_smooth
            categorical_feature cegb_penalty_feature_coupled cegb_penalty_feature_lazy
            cegb_penalty_split cegb_tradeoff config convert_model convert_model_language data
            data_random_seed data_sample_strategy deterministic device_type drop_rate drop_seed
            early_stopping_min_delta early_stopping_round enable_bundle eval_at extra_seed
            extra_trees fair_c feature_contri feature_fraction feature_fraction_bynode
            feature_fraction_seed feature_pre_filter first_metric_only force_col_wise
            force_row_wise forcedbins_filename forcedsplits_filename gpu_device_id
            gpu_device_id_list gpu_platform_id gpu_use_dp group_column header histogram_pool_size
            ignore_column input_model interaction_constraints is_enable_sparse
            is_provide_training_metric label_column label_gain lambda_l1 lambda_l2 lambdarank_norm
            lambdarank_position_bias_regularization lambdarank_truncation_level learning_rate
            linear_lambda linear_tree local_listen_port machine_list_filename machines max_bin
            max_bin_by_feature max_cat_threshold max_cat_to_onehot max_delta_step max_depth
            max_drop metric metric_freq min_data_in_bin min_data_in_leaf min_data_per_group
            min_gain_to_split min_sum_hessian_in_leaf monotone_constraints
            monotone_constraints_method monotone_penalty multi_error_top_k num_gpu
            num_grad_quant_bins num_iteration_predict num_iterations num_leaves num_machines
            num_threads objective_seed other_rate output_model output_result parser_config_file
            path_smooth poisson_max_delta_step pre_partition precise_float_parser pred_early_stop
            pred_early_stop_freq pred_early_stop_margin predict_disable_shape_check
            quant_train_renew_leaf refit_decay_rate save_binary saved_feature_importance_type seed
            skip_drop snapshot_freq start_iteration_predict stochastic_rounding task time_out
            top_k top_rate tree_learner two_round uniform_drop use_missing use_quantized_grad
            valid verbosity weight_column xgboost_dart_mode zero_as_missing
        """,
    },
    "xgboost": {
        "read": """
            X base_score booster enable_categorical objective scale_pos_weight y
        """,
        "not kept": """
            base_margin sample_weight
        """,
        "harmless": """
            base_margin_eval_set callbacks colsample_bylevel colsample_bynode colsample_bytree
            device early_stopping_rounds eval_metric eval_set feature_types feature_weights gamma
            grow_policy importance_type interaction_constraints learning_rate max_bin
            max_cat_threshold max_cat_to_onehot max_delta_step max_depth max_leaves
            min_child_weight missing monotone_constraints multi_strategy n_estimators n_jobs
            num_parallel_tree random_state reg_alpha reg_lambda sample_weight_eval_set
            sampling_method subsample tree_method validate_parameters verbose verbosity xgb_model
        """,
    },
    "catboost": {
        "read": """
            X auto_class_weights cat_features class_weights loss_function objective
            scale_pos_weight target_border y
        """,
        "not kept": """
            baseline sample_weight
        """,
        "harmless": """
            allow_const_label allow_writing_files approx_on_full_history bagging_temperature
            best_model_min_trees boost_from_average boosting_type bootstrap_type border_count
            callback callbacks class_names classes_count colsample_bylevel column_description
            combinations_ctr counter_calc_method ctr_description ctr_history_unit
            ctr_leaf_count_limit ctr_target_border_count custom_loss custom_metric data_partition
            depth dev_efb_max_buckets dev_score_calc_obj_block_size device_config devices
            dictionaries diffusion_temperature early_stopping_rounds embedding_features eta
            eval_fraction eval_metric eval_set feature_border_type feature_calcers feature_weights
            final_ctr_computation_mode first_feature_use_penalties fixed_binary_splits
            fold_len_multiplier fold_permutation_block gpu_cat_features_storage gpu_ram_part graph
            grow_policy has_time ignored_features init_model input_borders iterations l2_leaf_reg
            langevin leaf_estimation_backtracking leaf_estimation_iterations
            leaf_estimation_method learning_rate log_cerr log_cout logging_level max_bin
            max_ctr_complexity max_depth max_leaves metadata metric_period min_child_samples
            min_data_in_leaf model_shrink_mode model_shrink_rate model_size_reg
            monotone_constraints mvs_reg n_estimators name nan_mode num_boost_round num_leaves
            num_trees od_pval od_type od_wait one_hot_max_size output_borders
            penalties_coefficient per_feature_ctr per_float_feature_quantization
            per_object_feature_penalties pinned_memory_size plot plot_file posterior_sampling
            random_score_type random_seed random_state random_strength reg_lambda rsm
            sampling_frequency sampling_unit save_snapshot score_function silent simple_ctr
            snapshot_file snapshot_interval sparse_features_conflict_fraction store_all_simple_ctr
            subsample task_type text_features text_processing thread_count tokenizers train_dir
            use_best_model used_ram_limit verbose verbose_eval
        """,
    },
}
